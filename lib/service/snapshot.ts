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
    inbound: inbound.peers.all().map(inboundRow),
    outbound: outbound.peers.all().map(outboundRow),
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

function inboundRow(peer: Source): InboundMetrics {
  const { received, outcomes: { completed, expired, failed } } = peer;
  return {
    ...peerColumns(peer.address),
    usingBytes: peer.usingBytes,
    usingReserveBytes: peer.reserve.usingReserveBytes,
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

function connectionRow({ pendingCount, outcomes }: Ledger): ConnectionMetrics {
  const { completed, expired, overloaded, failed } = outcomes;
  return {
    pending: pendingCount,
    completed: completed.count,
    dropped: expired.count + overloaded.count + failed.count,
  };
}

function outboundRow(peer: Destination): OutboundMetrics {
  const sum = (read: (ledger: Ledger) => number): number =>
    peer.ledgers.reduce((total, ledger) => total + read(ledger), 0);
  const [urgent, small, large] = peer.ledgers.map(connectionRow);
  const usingBytes = sum((ledger) => ledger.permits.usingBytes);
  return {
    ...peerColumns(peer.address),
    usingBytes,
    usingReserveBytes: peer.reserve.usingReserveBytes,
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
    activeConnections: peer.connections.filter(({ link }) => link !== undefined).length,
    connectionAttempts: sum((ledger) => ledger.connectionAttempts),
    successfulConnectionAttempts: sum((ledger) => ledger.successfulConnectionAttempts),
    timeouts: peer.timeouts,
    connections: { urgent, small, large },
  };
}
