// Turns a metrics snapshot into named, labelled series. The Prometheus and the OpenTelemetry
// exporters both use this list, so they report the same metrics. In the help texts, "permits" are
// bytes of a memory budget, which a message holds while it is queued or being handled.

import { isClient } from "../base/endpoint.ts";
import type {
  ConnectionMetrics,
  InboundMetrics,
  Metrics,
  OutboundMetrics,
} from "../node/metrics.ts";
import { departedRows } from "../service/departed_clients.ts";
import { VERB_SERIES } from "./verb_series.ts";

/** One value with its labels. */
export type Sample = readonly [value: number, labels: Record<string, string>];

/**
 * One metric, which has a sample for each set of labels. A counter's name omits the `_total`
 * suffix, which the Prometheus exporter appends.
 */
export interface Series {
  readonly name: string;
  readonly kind: "counter" | "gauge";
  readonly help: string;
  samples(metrics: Metrics): Sample[];
}

/**
 * Maps a numeric field of a snapshot's row to a series. The field's value is multiplied by `scale`,
 * for example to convert nanoseconds to seconds.
 */
type Column<Row> = readonly [
  key: { [K in keyof Row]: Row[K] extends number ? K : never }[keyof Row],
  kind: Series["kind"],
  name: string,
  help: string,
  scale?: number,
];

/**
 * The `peer` label that is shared by all clients, which are peers that do not listen. Each run of a
 * client has a new random name, so a label per client would create an unbounded number of series.
 */
const CLIENTS = "clients";

const INBOUND: readonly Column<InboundMetrics>[] = [
  ["usingBytes", "gauge", "using_bytes", "Permits held by received messages."],
  ["usingReserveBytes", "gauge", "using_reserve_bytes", "Permits held from the reserves."],
  [
    "corruptFramesRecovered",
    "counter",
    "corrupt_frames_recovered",
    "Damaged frames that were skipped.",
  ],
  [
    "corruptFramesUnrecovered",
    "counter",
    "corrupt_frames_unrecovered",
    "Damaged frames that closed a connection.",
  ],
  ["errorCount", "counter", "error_messages", "Messages dropped other than by expiry."],
  ["errorBytes", "counter", "error_bytes", "Bytes dropped other than by expiry."],
  ["expiredCount", "counter", "expired_messages", "Messages that expired before they ran."],
  ["expiredBytes", "counter", "expired_bytes", "Bytes that expired before they ran."],
  ["scheduledCount", "gauge", "scheduled_messages", "Messages arriving, waiting or running."],
  ["scheduledBytes", "gauge", "scheduled_bytes", "Bytes arriving, waiting or running."],
  ["processedCount", "counter", "processed_messages", "Messages that have run."],
  ["processedBytes", "counter", "processed_bytes", "Bytes that have run."],
  ["receivedCount", "counter", "received_messages", "Messages received."],
  ["receivedBytes", "counter", "received_bytes", "Bytes received."],
  ["shedCount", "counter", "shed_messages", "Requests shed under overload."],
  ["throttledCount", "counter", "throttles", "Times that reading stopped for lack of permits."],
  ["throttledNanos", "counter", "throttled_seconds", "Time that reading was stopped.", 1e-9],
];

const OUTBOUND: readonly Column<OutboundMetrics>[] = [
  ["usingBytes", "gauge", "using_bytes", "Permits held by queued messages."],
  ["usingReserveBytes", "gauge", "using_reserve_bytes", "Permits held from the reserves."],
  ["pendingCount", "gauge", "pending_messages", "Messages queued or being written."],
  ["sentCount", "counter", "sent_messages", "Messages sent."],
  ["sentBytes", "counter", "sent_bytes", "Bytes sent."],
  ["expiredCount", "counter", "expired_messages", "Messages that expired in the queue."],
  ["expiredBytes", "counter", "expired_bytes", "Bytes that expired in the queue."],
  ["errorCount", "counter", "error_messages", "Messages dropped other than by expiry or overload."],
  ["errorBytes", "counter", "error_bytes", "Bytes dropped other than by expiry or overload."],
  ["overloadCount", "counter", "overload_messages", "Messages that found no permits or were shed."],
  ["overloadBytes", "counter", "overload_bytes", "Bytes that found no permits or were shed."],
  ["activeConnections", "gauge", "active_connections", "Open sockets."],
  ["connectionAttempts", "counter", "connection_attempts", "Dials."],
  [
    "successfulConnectionAttempts",
    "counter",
    "successful_connection_attempts",
    "Dials that ended in a handshake.",
  ],
  ["timeouts", "counter", "timeouts", "Requests to the peer that timed out."],
];

const CONNECTION: readonly Column<ConnectionMetrics>[] = [
  ["pending", "gauge", "pending_messages", "Messages queued or being written."],
  ["completed", "counter", "completed_messages", "Messages written."],
  ["dropped", "counter", "dropped_messages", "Messages not written."],
];

const TOTALS: readonly Column<Metrics>[] = [
  ["pendingCallbacks", "gauge", "pending_callbacks", "Requests that await a reply."],
  ["sent", "counter", "sent_messages", "Messages sent to all peers."],
  ["processed", "counter", "processed_messages", "Messages from all peers that have run."],
  ["timeouts", "counter", "timeouts", "Requests that timed out."],
  ["handlerErrors", "counter", "handler_errors", "Exceptions from the application's code."],
  ["declined", "counter", "declined", "Calls that a handler has declined."],
  ["openStreams", "gauge", "open_streams", "Open streams."],
  ["openFeeds", "gauge", "open_feeds", "Open feeds."],
];

/**
 * Creates one series for each column. `rows` extracts the rows and their labels from a snapshot.
 */
function table<Row>(
  prefix: string,
  columns: readonly Column<Row>[],
  rows: (metrics: Metrics, kind: Series["kind"]) => (readonly [Row, Sample[1]])[],
): Series[] {
  return columns.map(([key, kind, name, help, scale = 1]) => ({
    name: `internode_${prefix}${name}`,
    kind,
    help,
    samples: (metrics: Metrics): Sample[] =>
      sumClients(rows(metrics, kind).map(([row, labels]) => [row[key] as number * scale, labels])),
  }));
}

/**
 * Returns a function that lists a snapshot's inbound or outbound rows, each with its `peer` label.
 * For a counter, the list includes the totals of clients that have disconnected, so that the sum
 * over all clients never decreases.
 */
function peerRows<Direction extends "inbound" | "outbound">(
  direction: Direction,
): (metrics: Metrics, kind: Series["kind"]) => [Metrics[Direction][number], { peer: string }][] {
  return (metrics, kind) => {
    const departed = kind === "counter" ? departedRows(metrics)[direction] : undefined;
    return [...metrics[direction], ...departed ? [departed] : []]
      .map((row) => [row, { peer: isClient(row.peer) ? CLIENTS : row.peer }]);
  };
}

/**
 * Merges the samples of all clients into one sum for each set of labels. The samples of peers that
 * listen are returned unchanged.
 */
function sumClients(samples: Sample[]): Sample[] {
  const sums = new Map<string | undefined, Sample>();
  for (const [value, labels] of samples) {
    if (labels.peer !== CLIENTS) continue;
    sums.set(labels.connection, [value + (sums.get(labels.connection)?.[0] ?? 0), labels]);
  }
  return [...samples.filter(([, { peer }]) => peer !== CLIENTS), ...sums.values()];
}

/** Every counter and gauge that a service exports. The histograms are in `verb_series.ts`. */
export const SERIES: readonly Series[] = [
  ...table("", TOTALS, (metrics) => [[metrics, {}]]),
  ...table("inbound_", INBOUND, peerRows("inbound")),
  ...table(
    "outbound_",
    OUTBOUND,
    peerRows("outbound"),
  ),
  ...table(
    "connection_",
    CONNECTION,
    (metrics, kind) =>
      peerRows("outbound")(metrics, kind).flatMap(([{ connections }, { peer }]) =>
        Object.entries(connections).map(([connection, row]) => [row, { peer, connection }] as const)
      ),
  ),
  ...table(
    "",
    [["count", "counter", "dropped_messages", "Messages not delivered."]],
    ({ dropped }) => dropped.map(({ count, ...labels }) => [{ count }, labels]),
  ),
  ...table(
    "",
    [["count", "counter", "refused_connections", "Incoming connections that were refused."]],
    ({ refused }) => Object.entries(refused).map(([reason, count]) => [{ count }, { reason }]),
  ),
  ...table("group_", [
    ["peers", "gauge", "peers", "Peers in the group."],
    ["available", "gauge", "available_peers", "Peers that are up and not ejected for any verb."],
    ["calls", "counter", "calls", "Requests and subscriptions."],
    ["failures", "counter", "failed_calls", "Calls that failed or were aborted."],
    ["retries", "counter", "retries", "Attempts that followed a failure."],
    ["secondRequests", "counter", "second_requests", "Hedged requests."],
    ["overBudget", "counter", "over_budget", "Attempts that the retry budget did not allow."],
  ], ({ groups }) => groups.map((row) => [row, { group: row.name }])),
  ...table("stage_", [
    ["running", "gauge", "running_handlers", "Handlers running in the stage."],
    ["queued", "gauge", "queued_messages", "Messages waiting for the stage."],
    ["waitMs", "gauge", "wait_seconds", "How long the stage's oldest message has waited.", 1e-3],
    ["shedCount", "counter", "shed_messages", "Requests for the stage that were shed."],
  ], ({ stages }) => stages.map((row) => [row, { stage: row.name }])),
  ...VERB_SERIES,
];
