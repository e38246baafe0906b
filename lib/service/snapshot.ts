import { CONNECTION_TYPES } from "../base/connection_type.ts";
import { type Endpoint, splitEndpoint } from "../base/endpoint.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { InboundPeer } from "../inbound/inbound_peer.ts";
import type { Totals } from "../node/counters.ts";
import type {
  ConnectionMetrics,
  InboundMetrics,
  Metrics,
  OutboundMetrics,
  PeerColumns,
  VerbMetrics,
} from "../node/metrics.ts";
import type { Uses } from "../node/parts.ts";
import type { OutboundPeer } from "../outbound/dialled/outbound_peer.ts";
import type { ConnectionBudget } from "../outbound/budgets.ts";
import type { Outbound } from "../outbound/outbound.ts";
import type { ReplyPeer } from "../outbound/replies/reply_peer.ts";
import type { Streams } from "../streams/streams.ts";
import { INSPECT } from "./inspection.ts";

type Needs = Uses<"local" | "requests" | "events" | "totals" | "peers">;

/** Collects a service's counters into the snapshot that `MessagingService.metrics` returns. */
export function snapshot(
  parts: Needs,
  inbound: Inbound,
  outbound: Outbound,
  streams: Streams,
): Metrics {
  const { totals } = parts;
  const dropped = totals.drops();
  const byVerb = new Map<string, number>();
  for (const { verb, count } of dropped) byVerb.set(verb, (byVerb.get(verb) ?? 0) + count);
  return {
    address: parts.local.address,
    inbound: inbound.peers.all().filter(hasSent).map(inboundRow),
    outbound: outboundRows(outbound),
    pendingCallbacks: parts.requests.size,
    sent: totals.sent,
    processed: totals.processed,
    timeouts: totals.timeouts,
    handlerErrors: parts.events.handlerErrors,
    declined: totals.declined,
    verbs: verbRows(totals, inbound),
    dropped,
    droppedByVerb: Object.fromEntries(byVerb),
    refused: { ...totals.refused },
    groups: Array.from(parts.peers.groups.values(), (group) => group.metrics()),
    stages: Array.from(
      inbound.dispatcher.stages.values(),
      ({ name, concurrency, running, queued, waitMs, shedCount }) => ({
        name,
        concurrency,
        running,
        queued,
        waitMs,
        shedCount,
      }),
    ),
    openStreams: streams.open("stream"),
    openFeeds: streams.open("feed"),
  };
}

function verbRows({ handlers, callers }: Totals, { router }: Inbound): VerbMetrics[] {
  const limits = new Map(router.registrations.map(({ verb, limit }) => [verb.name, limit.value]));
  const rows = new Map<string, VerbMetrics>();
  for (const [name, stats] of handlers.byName) {
    if (name === INSPECT.name || !stats.used && !limits.has(name)) continue;
    const limit = limits.get(name) ?? Infinity;
    const handler = {
      outcomes: stats.outcomes(),
      running: stats.active,
      queued: stats.queued,
      ...limit < Infinity && { limit },
      durations: stats.durations(),
    };
    rows.set(name, { name, handler });
  }
  for (const [name, stats] of callers.byName) {
    const caller = {
      outcomes: stats.outcomes(),
      pending: stats.active,
      durations: stats.durations(),
    };
    rows.set(name, { ...rows.get(name), name, caller });
  }
  return [...rows.values()];
}

function peerColumns(peer: Endpoint): PeerColumns {
  const { hostname: address, port } = splitEndpoint(peer);
  return { peer, address, port };
}

function total<T>(items: readonly T[], read: (item: T) => number): number {
  return items.reduce((sum, item) => sum + read(item), 0);
}

/**
 * Whether a peer has dialled this node or sent it anything, and so gets an inbound row. Dialling a
 * peer also creates inbound state for it, to read replies, but that alone should not produce a row.
 */
function hasSent(peer: InboundPeer): boolean {
  return peer.acceptedLinks.length + peer.received.count + peer.corruptFramesRecovered +
      peer.corruptFramesUnrecovered > 0;
}

/** Builds the metrics of the messages that were received from one peer. */
export function inboundRow(peer: InboundPeer): InboundMetrics {
  const { received, outcomes: { completed, expired, overloaded, failed } } = peer;
  const errors = { count: failed.count + overloaded.count, bytes: failed.bytes + overloaded.bytes };
  return {
    ...peerColumns(peer.address),
    usingBytes: peer.usingBytes,
    usingReserveBytes: total(peer.reserves, (reserve) => reserve.usingReserveBytes),
    corruptFramesRecovered: peer.corruptFramesRecovered,
    corruptFramesUnrecovered: peer.corruptFramesUnrecovered,
    errorBytes: errors.bytes,
    errorCount: errors.count,
    expiredBytes: expired.bytes,
    expiredCount: expired.count,
    scheduledBytes: received.bytes - completed.bytes - expired.bytes - errors.bytes,
    scheduledCount: received.count - completed.count - expired.count - errors.count,
    processedBytes: completed.bytes,
    processedCount: completed.count,
    receivedBytes: received.bytes,
    receivedCount: received.count,
    shedCount: overloaded.count,
    throttledCount: peer.throttledCount,
    throttledNanos: Math.round(peer.throttledMs * 1e6),
  };
}

function connectionRow(budgets: readonly ConnectionBudget[]): ConnectionMetrics {
  return {
    pending: total(budgets, (budget) => budget.pendingCount),
    completed: total(budgets, ({ outcomes }) => outcomes.completed.count),
    dropped: total(
      budgets,
      ({ outcomes }) => outcomes.expired.count + outcomes.overloaded.count + outcomes.failed.count,
    ),
  };
}

/**
 * Builds the outbound rows. A peer's row covers both the messages on connections that this node
 * dialled, and the replies on connections that the peer dialled.
 */
function outboundRows({ peers, replies }: Outbound): OutboundMetrics[] {
  const answered = replies.all().filter(({ budgets }) =>
    Object.values(connectionRow(budgets)).some(Boolean)
  );
  const addresses = new Set([...peers.all(), ...answered].map(({ address }) => address));
  return Array.from(
    addresses,
    (address) => outboundRow(address, peers.get(address), replies.get(address)),
  );
}

/** Builds the metrics of the messages and replies that were sent to one peer. */
export function outboundRow(
  address: Endpoint,
  peer?: OutboundPeer,
  replies?: ReplyPeer,
): OutboundMetrics {
  const accounts = [peer ?? [], peer?.replyBudget ?? [], replies ?? []].flat();
  const sum = (read: (budget: ConnectionBudget) => number): number =>
    total(accounts, ({ budgets }) => total(budgets, read));
  const [urgent, small, large] = CONNECTION_TYPES.map((type) =>
    connectionRow(accounts.map(({ budgets }) => budgets[type - 1]))
  );
  const usingBytes = sum((budget) => budget.permits.usingBytes);
  return {
    ...peerColumns(address),
    usingBytes,
    usingReserveBytes: total(accounts, ({ reserve }) => reserve.usingReserveBytes),
    pendingCount: sum((budget) => budget.pendingCount),
    pendingBytes: usingBytes,
    sentCount: sum((budget) => budget.outcomes.completed.count),
    sentBytes: sum((budget) => budget.outcomes.completed.bytes),
    expiredCount: sum((budget) => budget.outcomes.expired.count),
    expiredBytes: sum((budget) => budget.outcomes.expired.bytes),
    errorCount: sum((budget) => budget.outcomes.failed.count),
    errorBytes: sum((budget) => budget.outcomes.failed.bytes),
    overloadCount: sum((budget) => budget.outcomes.overloaded.count),
    overloadBytes: sum((budget) => budget.outcomes.overloaded.bytes),
    activeConnections: peer?.connections.filter(({ own }) => own !== undefined).length ?? 0,
    connectionAttempts: sum((budget) => budget.connectionAttempts),
    successfulConnectionAttempts: sum((budget) => budget.successfulConnectionAttempts),
    timeouts: peer?.timeouts ?? 0,
    connections: { urgent, small, large },
  };
}
