import { type Endpoint, splitEndpoint } from "../base/endpoint.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { InboundPeer } from "../inbound/peer.ts";
import type { Core } from "../node/core.ts";
import type {
  ConnectionMetrics,
  InboundMetrics,
  Metrics,
  OutboundMetrics,
  PeerColumns,
} from "../node/metrics.ts";
import type { Lane } from "../outbound/lane.ts";
import type { Outbound } from "../outbound/outbound.ts";
import type { OutboundPeer } from "../outbound/peer.ts";

/** Reads a service's counters. */
export function snapshot(
  core: Core,
  inbound: Inbound,
  outbound: Outbound,
  openStreams: number,
): Metrics {
  const { totals } = core;
  const dropped = totals.drops();
  const byVerb = new Map<string, number>();
  for (const { verb, count } of dropped) byVerb.set(verb, (byVerb.get(verb) ?? 0) + count);
  return {
    address: core.node?.address,
    inbound: inbound.peers.all().map(inboundRow),
    outbound: outbound.peers.all().map(outboundRow),
    pendingCallbacks: core.requests.size,
    sent: totals.sent,
    processed: totals.processed,
    timeouts: totals.timeouts,
    handlerErrors: core.events.handlerErrors,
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

function inboundRow(peer: InboundPeer): InboundMetrics {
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

function connectionRow({ pendingCount, outcomes }: Lane): ConnectionMetrics {
  const { completed, expired, overloaded, failed } = outcomes;
  return {
    pending: pendingCount,
    completed: completed.count,
    dropped: expired.count + overloaded.count + failed.count,
  };
}

function outboundRow(peer: OutboundPeer): OutboundMetrics {
  const sum = (read: (lane: Lane) => number): number =>
    peer.lanes.reduce((total, lane) => total + read(lane), 0);
  const [urgent, small, large] = peer.lanes.map(connectionRow);
  const usingBytes = sum((lane) => lane.permits.usingBytes);
  return {
    ...peerColumns(peer.address),
    usingBytes,
    usingReserveBytes: peer.reserve.usingReserveBytes,
    pendingCount: sum((lane) => lane.pendingCount),
    pendingBytes: usingBytes,
    sentCount: sum((lane) => lane.outcomes.completed.count),
    sentBytes: sum((lane) => lane.outcomes.completed.bytes),
    expiredCount: sum((lane) => lane.outcomes.expired.count),
    expiredBytes: sum((lane) => lane.outcomes.expired.bytes),
    errorCount: sum((lane) => lane.outcomes.failed.count),
    errorBytes: sum((lane) => lane.outcomes.failed.bytes),
    overloadCount: sum((lane) => lane.outcomes.overloaded.count),
    overloadBytes: sum((lane) => lane.outcomes.overloaded.bytes),
    activeConnections: peer.connections.filter(({ link }) => link !== undefined).length,
    connectionAttempts: sum((lane) => lane.connectionAttempts),
    successfulConnectionAttempts: sum((lane) => lane.successfulConnectionAttempts),
    timeouts: peer.timeouts,
    connections: { urgent, small, large },
  };
}
