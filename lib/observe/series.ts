// The metrics as named series, which both the Prometheus text and OpenTelemetry are made from.

import type {
  ConnectionMetrics,
  InboundMetrics,
  Metrics,
  OutboundMetrics,
} from "../node/metrics.ts";

/** One value with its labels. */
export type Sample = readonly [value: number, labels: Record<string, string>];

/** A family of samples. A counter's name has no `_total`; Prometheus adds that. */
export interface Series {
  readonly name: string;
  readonly kind: "counter" | "gauge";
  readonly help: string;
  samples(metrics: Metrics): Sample[];
}

type Column<Row> = readonly [
  key: { [K in keyof Row]: Row[K] extends number ? K : never }[keyof Row],
  name: string,
  kind: Series["kind"],
  help: string,
  scale?: number,
];

const INBOUND: readonly Column<InboundMetrics>[] = [
  ["usingBytes", "using_bytes", "gauge", "Permits held by received messages."],
  ["usingReserveBytes", "using_reserve_bytes", "gauge", "Permits held from the reserves."],
  [
    "corruptFramesRecovered",
    "corrupt_frames_recovered",
    "counter",
    "Damaged frames that were skipped.",
  ],
  [
    "corruptFramesUnrecovered",
    "corrupt_frames_unrecovered",
    "counter",
    "Damaged frames that closed a connection.",
  ],
  ["errorCount", "error_messages", "counter", "Messages dropped other than by expiry."],
  ["errorBytes", "error_bytes", "counter", "Bytes dropped other than by expiry."],
  ["expiredCount", "expired_messages", "counter", "Messages that expired before they ran."],
  ["expiredBytes", "expired_bytes", "counter", "Bytes that expired before they ran."],
  ["scheduledCount", "scheduled_messages", "gauge", "Messages arriving, waiting or running."],
  ["scheduledBytes", "scheduled_bytes", "gauge", "Bytes arriving, waiting or running."],
  ["processedCount", "processed_messages", "counter", "Messages that have run."],
  ["processedBytes", "processed_bytes", "counter", "Bytes that have run."],
  ["receivedCount", "received_messages", "counter", "Messages received."],
  ["receivedBytes", "received_bytes", "counter", "Bytes received."],
  ["throttledCount", "throttles", "counter", "Times that reading stopped for lack of permits."],
  ["throttledNanos", "throttled_seconds", "counter", "Time that reading was stopped.", 1e-9],
];

const OUTBOUND: readonly Column<OutboundMetrics>[] = [
  ["usingBytes", "using_bytes", "gauge", "Permits held by queued messages."],
  ["usingReserveBytes", "using_reserve_bytes", "gauge", "Permits held from the reserves."],
  ["pendingCount", "pending_messages", "gauge", "Messages queued or being written."],
  ["sentCount", "sent_messages", "counter", "Messages sent."],
  ["sentBytes", "sent_bytes", "counter", "Bytes sent."],
  ["expiredCount", "expired_messages", "counter", "Messages that expired in the queue."],
  ["expiredBytes", "expired_bytes", "counter", "Bytes that expired in the queue."],
  ["errorCount", "error_messages", "counter", "Messages dropped other than by expiry or overload."],
  ["errorBytes", "error_bytes", "counter", "Bytes dropped other than by expiry or overload."],
  ["overloadCount", "overload_messages", "counter", "Messages that found no room."],
  ["overloadBytes", "overload_bytes", "counter", "Bytes that found no room."],
  ["activeConnections", "active_connections", "gauge", "Open sockets."],
  ["connectionAttempts", "connection_attempts", "counter", "Dials."],
  [
    "successfulConnectionAttempts",
    "successful_connection_attempts",
    "counter",
    "Dials that ended in a handshake.",
  ],
  ["timeouts", "timeouts", "counter", "Requests to the peer that timed out."],
];

const CONNECTION: readonly Column<ConnectionMetrics>[] = [
  ["pending", "pending_messages", "gauge", "Messages queued or being written."],
  ["completed", "completed_messages", "counter", "Messages written."],
  ["dropped", "dropped_messages", "counter", "Messages not written."],
];

const TOTALS: readonly Column<Metrics>[] = [
  ["pendingCallbacks", "pending_callbacks", "gauge", "Requests that await a reply."],
  ["sent", "sent_messages", "counter", "Messages sent to all peers."],
  ["processed", "processed_messages", "counter", "Messages from all peers that have run."],
  ["timeouts", "timeouts", "counter", "Requests that timed out."],
  ["handlerErrors", "handler_errors", "counter", "Exceptions from the application's code."],
  ["openStreams", "open_streams", "gauge", "Open streams."],
];

function table<Row>(
  prefix: string,
  columns: readonly Column<Row>[],
  rows: (metrics: Metrics) => (readonly [Row, Sample[1]])[],
): Series[] {
  return columns.map(([key, name, kind, help, scale = 1]) => ({
    name: `internode_${prefix}${name}`,
    kind,
    help,
    samples: (metrics: Metrics): Sample[] =>
      rows(metrics).map(([row, labels]) => [row[key] as number * scale, labels]),
  }));
}

/** Every series of a service. */
export const SERIES: readonly Series[] = [
  ...table("", TOTALS, (metrics) => [[metrics, {}]]),
  ...table("inbound_", INBOUND, ({ inbound }) => inbound.map((row) => [row, { peer: row.peer }])),
  ...table(
    "outbound_",
    OUTBOUND,
    ({ outbound }) => outbound.map((row) => [row, { peer: row.peer }]),
  ),
  ...table(
    "connection_",
    CONNECTION,
    ({ outbound }) =>
      outbound.flatMap(({ peer, connections }) =>
        Object.entries(connections).map(([connection, row]) => [row, { peer, connection }] as const)
      ),
  ),
  ...table(
    "",
    [["count", "dropped_messages", "counter", "Messages not delivered."]],
    ({ dropped }) => dropped.map(({ count, ...labels }) => [{ count }, labels]),
  ),
  ...table(
    "",
    [["count", "refused_connections", "counter", "Sockets turned away."]],
    ({ refused }) => Object.entries(refused).map(([reason, count]) => [{ count }, { reason }]),
  ),
  ...table("stage_", [
    ["running", "running_handlers", "gauge", "Handlers running in the stage."],
    ["queued", "queued_messages", "gauge", "Messages waiting for the stage."],
  ], ({ stages }) => stages.map((row) => [row, { stage: row.name }])),
];
