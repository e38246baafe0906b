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

/** A field, the series' name and its help. The name says how a value in nanoseconds is scaled. */
type Column<Row> = readonly [
  key: { [K in keyof Row]: Row[K] extends number ? K : never }[keyof Row],
  name: string,
  help: string,
];

/** The fields that can fall. All others are counters. */
const GAUGES = /^(using|scheduled|pending|active|open|running|queued|peers|available)/;

const INBOUND: readonly Column<InboundMetrics>[] = [
  ["usingBytes", "using_bytes", "Permits held by received messages."],
  ["usingReserveBytes", "using_reserve_bytes", "Permits held from the reserves."],
  ["corruptFramesRecovered", "corrupt_frames_recovered", "Damaged frames that were skipped."],
  [
    "corruptFramesUnrecovered",
    "corrupt_frames_unrecovered",
    "Damaged frames that closed a connection.",
  ],
  ["errorCount", "error_messages", "Messages dropped other than by expiry."],
  ["errorBytes", "error_bytes", "Bytes dropped other than by expiry."],
  ["expiredCount", "expired_messages", "Messages that expired before they ran."],
  ["expiredBytes", "expired_bytes", "Bytes that expired before they ran."],
  ["scheduledCount", "scheduled_messages", "Messages arriving, waiting or running."],
  ["scheduledBytes", "scheduled_bytes", "Bytes arriving, waiting or running."],
  ["processedCount", "processed_messages", "Messages that have run."],
  ["processedBytes", "processed_bytes", "Bytes that have run."],
  ["receivedCount", "received_messages", "Messages received."],
  ["receivedBytes", "received_bytes", "Bytes received."],
  ["throttledCount", "throttles", "Times that reading stopped for lack of permits."],
  ["throttledNanos", "throttled_seconds", "Time that reading was stopped."],
];

const OUTBOUND: readonly Column<OutboundMetrics>[] = [
  ["usingBytes", "using_bytes", "Permits held by queued messages."],
  ["usingReserveBytes", "using_reserve_bytes", "Permits held from the reserves."],
  ["pendingCount", "pending_messages", "Messages queued or being written."],
  ["sentCount", "sent_messages", "Messages sent."],
  ["sentBytes", "sent_bytes", "Bytes sent."],
  ["expiredCount", "expired_messages", "Messages that expired in the queue."],
  ["expiredBytes", "expired_bytes", "Bytes that expired in the queue."],
  ["errorCount", "error_messages", "Messages dropped other than by expiry or overload."],
  ["errorBytes", "error_bytes", "Bytes dropped other than by expiry or overload."],
  ["overloadCount", "overload_messages", "Messages that found no room."],
  ["overloadBytes", "overload_bytes", "Bytes that found no room."],
  ["activeConnections", "active_connections", "Open sockets."],
  ["connectionAttempts", "connection_attempts", "Dials."],
  [
    "successfulConnectionAttempts",
    "successful_connection_attempts",
    "Dials that ended in a handshake.",
  ],
  ["timeouts", "timeouts", "Requests to the peer that timed out."],
];

const CONNECTION: readonly Column<ConnectionMetrics>[] = [
  ["pending", "pending_messages", "Messages queued or being written."],
  ["completed", "completed_messages", "Messages written."],
  ["dropped", "dropped_messages", "Messages not written."],
];

const TOTALS: readonly Column<Metrics>[] = [
  ["pendingCallbacks", "pending_callbacks", "Requests that await a reply."],
  ["sent", "sent_messages", "Messages sent to all peers."],
  ["processed", "processed_messages", "Messages from all peers that have run."],
  ["timeouts", "timeouts", "Requests that timed out."],
  ["handlerErrors", "handler_errors", "Exceptions from the application's code."],
  ["openStreams", "open_streams", "Open streams."],
  ["openFeeds", "open_feeds", "Open feeds."],
];

function table<Row>(
  prefix: string,
  columns: readonly Column<Row>[],
  rows: (metrics: Metrics) => (readonly [Row, Sample[1]])[],
): Series[] {
  return columns.map(([key, name, help]) => ({
    name: `internode_${prefix}${name}`,
    kind: GAUGES.test(String(key)) ? "gauge" : "counter",
    help,
    samples: (metrics: Metrics): Sample[] =>
      rows(metrics).map((
        [row, labels],
      ) => [row[key] as number * (name.endsWith("_seconds") ? 1e-9 : 1), labels]),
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
    [["count", "dropped_messages", "Messages not delivered."]],
    ({ dropped }) => dropped.map(({ count, ...labels }) => [{ count }, labels]),
  ),
  ...table(
    "",
    [["count", "refused_connections", "Sockets turned away."]],
    ({ refused }) => Object.entries(refused).map(([reason, count]) => [{ count }, { reason }]),
  ),
  ...table("group_", [
    ["peers", "peers", "Peers in the group."],
    ["available", "available_peers", "Peers that the group is not passing over."],
    ["calls", "calls", "Requests and subscriptions."],
    ["failures", "failed_calls", "Calls that failed or were aborted."],
    ["retries", "retries", "Attempts that followed a failure."],
    ["secondRequests", "second_requests", "Attempts that were made beside a slow one."],
    ["overBudget", "over_budget", "Attempts that the budget did not allow."],
  ], ({ groups }) => groups.map((row) => [row, { group: row.name }])),
  ...table("stage_", [
    ["running", "running_handlers", "Handlers running in the stage."],
    ["queued", "queued_messages", "Messages waiting for the stage."],
  ], ({ stages }) => stages.map((row) => [row, { stage: row.name }])),
];
