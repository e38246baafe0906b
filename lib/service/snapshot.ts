import { CONNECTION_TYPES } from "../base/connection_type.ts";
import { type Endpoint, splitEndpoint } from "../base/endpoint.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { Source } from "../inbound/source.ts";
import type {
  ConnectionMetrics,
  InboundMetrics,
  Metrics,
  OutboundMetrics,
  PeerColumns,
} from "../node/metrics.ts";
import type { Uses } from "../node/parts.ts";
import type { Destination } from "../outbound/destination.ts";
import type { Ledger } from "../outbound/ledger.ts";
import type { Outbound } from "../outbound/outbound.ts";
import type { Answers } from "../outbound/reply_path.ts";

type Needs = Uses<"local" | "requests" | "events" | "totals">;

/** Reads a service's counters. */
export function snapshot(
  parts: Needs,
  inbound: Inbound,
  outbound: Outbound,
  openStreams: number,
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
    dropped,
    droppedByVerb: Object.fromEntries(byVerb),
    refused: { ...totals.refused },
    stages: Array.from(
      inbound.dispatcher.stages.values(),
      ({ name, concurrency, running, queued }) => ({ name, concurrency, running, queued }),
    ),
    openStreams,
  };
}

function peerColumns(peer: Endpoint): PeerColumns {
  const { hostname: address, port } = splitEndpoint(peer);
  return { peer, address, port };
}

function total<T>(items: readonly T[], read: (item: T) => number): number {
  return items.reduce((sum, item) => sum + read(item), 0);
}

/** A connection that was dialled is read too, which alone does not make a row. */
function hasSent(peer: Source): boolean {
  return peer.accepted.length + peer.received.count + peer.corruptFramesRecovered +
      peer.corruptFramesUnrecovered > 0;
}

function inboundRow(peer: Source): InboundMetrics {
  const { received, outcomes: { completed, expired, failed } } = peer;
  return {
    ...peerColumns(peer.address),
    usingBytes: peer.usingBytes,
    usingReserveBytes: total(peer.reserves, (reserve) => reserve.usingReserveBytes),
    corruptFramesRecovered: peer.corruptFramesRecovered,
    corruptFramesUnrecovered: peer.corruptFramesUnrecovered,
    errorBytes: failed.bytes,
    errorCount: failed.count,
    expiredBytes: expired.bytes,
    expiredCount: expired.count,
    scheduledBytes: received.bytes - completed.bytes - expired.bytes - failed.bytes,
    scheduledCount: received.count - completed.count - expired.count - failed.count,
    processedBytes: completed.bytes,
    processedCount: completed.count,
    receivedBytes: received.bytes,
    receivedCount: received.count,
    throttledCount: peer.throttledCount,
    throttledNanos: Math.round(peer.throttledMs * 1e6),
  };
}

function connectionRow(ledgers: readonly Ledger[]): ConnectionMetrics {
  return {
    pending: total(ledgers, (ledger) => ledger.pendingCount),
    completed: total(ledgers, ({ outcomes }) => outcomes.completed.count),
    dropped: total(
      ledgers,
      ({ outcomes }) => outcomes.expired.count + outcomes.overloaded.count + outcomes.failed.count,
    ),
  };
}

/** A peer's row has what was sent on connections to it, and the replies on those from it. */
function outboundRows({ peers, answers }: Outbound): OutboundMetrics[] {
  const answered = answers.all().filter(({ ledgers }) =>
    Object.values(connectionRow(ledgers)).some(Boolean)
  );
  const addresses = new Set([...peers.all(), ...answered].map(({ address }) => address));
  return Array.from(
    addresses,
    (address) => outboundRow(address, peers.get(address), answers.get(address)),
  );
}

function outboundRow(address: Endpoint, peer?: Destination, answers?: Answers): OutboundMetrics {
  const accounts = [peer ?? [], answers ?? []].flat();
  const sum = (read: (ledger: Ledger) => number): number =>
    total(accounts, ({ ledgers }) => total(ledgers, read));
  const [urgent, small, large] = CONNECTION_TYPES.map((type) =>
    connectionRow(accounts.map(({ ledgers }) => ledgers[type - 1]))
  );
  const usingBytes = sum((ledger) => ledger.permits.usingBytes);
  return {
    ...peerColumns(address),
    usingBytes,
    usingReserveBytes: total(accounts, ({ reserve }) => reserve.usingReserveBytes),
    pendingCount: sum((ledger) => ledger.pendingCount),
    pendingBytes: usingBytes,
    sentCount: sum((ledger) => ledger.outcomes.completed.count),
    sentBytes: sum((ledger) => ledger.outcomes.completed.bytes),
    expiredCount: sum((ledger) => ledger.outcomes.expired.count),
    expiredBytes: sum((ledger) => ledger.outcomes.expired.bytes),
    errorCount: sum((ledger) => ledger.outcomes.failed.count),
    errorBytes: sum((ledger) => ledger.outcomes.failed.bytes),
    overloadCount: sum((ledger) => ledger.outcomes.overloaded.count),
    overloadBytes: sum((ledger) => ledger.outcomes.overloaded.bytes),
    activeConnections: peer?.connections.filter(({ line }) => line !== undefined).length ?? 0,
    connectionAttempts: sum((ledger) => ledger.connectionAttempts),
    successfulConnectionAttempts: sum((ledger) => ledger.successfulConnectionAttempts),
    timeouts: peer?.timeouts ?? 0,
    connections: { urgent, small, large },
  };
}
