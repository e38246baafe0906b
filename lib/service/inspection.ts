// The built-in verb by which a node describes itself to the command line.

import type { Endpoint } from "../base/endpoint.ts";
import { VERSION } from "../base/version.ts";
import { json, type PayloadFormat, text } from "../codec/codecs.ts";
import type { Router } from "../inbound/router.ts";
import { defineVerb, type VerbDefinition } from "../message/verb.ts";
import type { GroupMetrics, Metrics, StageMetrics, VerbMetrics } from "../node/metrics.ts";
import type { Uses } from "../node/parts.ts";
import type { StreamDescription, Streams } from "../streams/streams.ts";
import { isUp } from "../node/reachability.ts";

type Needs = Uses<"settings" | "peers">;

/** A verb that has a handler. */
export interface VerbDescription {
  readonly id: number;
  readonly name: string;
  /** Unset for a codec that does not say. */
  readonly format?: PayloadFormat;
  /** Unset if the verb is one-way. */
  readonly reply?: { readonly id: number; readonly format?: PayloadFormat };
  readonly priority: "urgent" | "normal";
  readonly timeoutMs: number;
  readonly stage?: string;
}

/** A summary of one verb's messages, at its handler or as this node has sent them. */
export interface CallsDescription {
  readonly name: string;
  readonly role: "handler" | "caller";
  /** How many have ended, and how many of those were neither `OK` nor `DECLINED`. */
  readonly ended: number;
  readonly failed: number;
  /** Handlers that run, or requests that await a reply. */
  readonly active: number;
  readonly queued?: number;
  readonly limit?: number;
  /** The bucket that holds the 99th percentile. Unset if none was timed, or it is past the last. */
  readonly p99Ms?: number;
}

/** A peer that messages have gone to or come from. */
export interface PeerDescription {
  readonly peer: Endpoint;
  readonly up: boolean;
  readonly connections: number;
  readonly sent: number;
  readonly received: number;
  readonly pending: number;
  readonly timeouts: number;
}

/** What a node says of itself. */
export interface Description {
  readonly cluster?: string;
  /** The version of this library. */
  readonly version: string;
  readonly verbs: readonly VerbDescription[];
  readonly stages: readonly StageMetrics[];
  /** Unset if it has handled and sent nothing. */
  readonly calls?: readonly CallsDescription[];
  /** With its feeds. Unset if it has none. */
  readonly streams?: readonly StreamDescription[];
  /** Unset if it has none. */
  readonly groups?: readonly GroupMetrics[];
  /** Without the one that asks. */
  readonly peers: readonly PeerDescription[];
  /** How many rows of each list there was no room for. */
  readonly omitted: Readonly<
    Record<"verbs" | "stages" | "peers", number> & {
      streams?: number;
      groups?: number;
      calls?: number;
    }
  >;
}

/**
 * Its payload is empty, or a name, to be told of the verbs, streams and feeds of that name alone.
 * `defineVerb` refuses its id, so no verb of an application has it. Cassandra closes a connection
 * that carries it.
 */
export const INSPECT: VerbDefinition<string, Description> = Object.freeze({
  ...defineVerb({
    id: 15000,
    name: "_INSPECT",
    request: text,
    response: json<Description>(),
    // A node is most worth a look when its other connections are backed up.
    priority: "urgent",
  }),
  id: 15001,
});

/** The most that a reply takes. It stays a small message. */
const MAX_REPLY_BYTES = 60 * 1024;

/** Room for the envelope, the cluster's name and the other fields beside the lists. */
const FIXED_BYTES = 2048;

/** Registers the handler of {@link INSPECT}, unless the settings turn it off. */
export function answerInspections(
  parts: Needs,
  router: Router,
  streams: Streams,
  metrics: () => Metrics,
): void {
  if (!parts.settings.inspect) return;
  router.register(INSPECT, (name, { from }) => {
    const verbs = router.registrations.map(({ verb }) => verb).filter((verb) =>
      verb !== INSPECT && (!name || verb.name === name)
    );
    return describe(parts, verbs, streams.describe(name as string), metrics(), from);
  });
}

function describe(
  parts: Needs,
  handled: VerbDefinition[],
  served: StreamDescription[],
  metrics: Metrics,
  asker: Endpoint,
): Description {
  const { cluster, limits: { maxMessageBytes } } = parts.settings;
  const room = Math.min(MAX_REPLY_BYTES, maxMessageBytes) - FIXED_BYTES;
  const [verbs, moreVerbs] = fit(handled.sort((a, b) => a.id - b.id).map(verbRow), 0.4 * room);
  const [stages, moreStages] = fit(metrics.stages, 0.05 * room);
  const used = metrics.verbs.flatMap(callRows).filter(({ ended, active }) => ended + active > 0);
  const [calls, moreCalls] = fit(used, 0.1 * room);
  const [peers, morePeers] = fit(peerRows(parts, metrics, asker), 0.35 * room);
  const [streams, moreStreams] = fit(served, 0.05 * room);
  const [groups, moreGroups] = fit(metrics.groups, 0.05 * room);
  const [hasStreams, hasGroups] = [served.length > 0, metrics.groups.length > 0];
  return {
    cluster,
    version: VERSION,
    verbs,
    stages,
    ...used.length > 0 && { calls },
    ...hasStreams && { streams },
    ...hasGroups && { groups },
    peers,
    omitted: {
      verbs: moreVerbs,
      stages: moreStages,
      ...used.length > 0 && { calls: moreCalls },
      ...hasStreams && { streams: moreStreams },
      ...hasGroups && { groups: moreGroups },
      peers: morePeers,
    },
  };
}

/** The first rows whose JSON fits `room` bytes, and the count of the others. */
function fit<Row>(rows: readonly Row[], room: number): [Row[], number] {
  const encoder = new TextEncoder();
  const over = rows.findIndex((row) =>
    (room -= encoder.encode(JSON.stringify(row)).length + 1) < 0
  );
  return over < 0 ? [[...rows], 0] : [rows.slice(0, over), rows.length - over];
}

/** How a node describes a verb. */
export function verbRow(verb: VerbDefinition): VerbDescription {
  const { id, name, codec, priority, timeoutMs, stage } = verb;
  const reply = verb.reply && { id: verb.reply.id, format: verb.reply.codec.payloadFormat };
  return { id, name, format: codec.payloadFormat, reply, priority, timeoutMs, stage };
}

function callRows({ name, handler, caller }: VerbMetrics): CallsDescription[] {
  return [handler, caller].filter((side) => side !== undefined).map((side) => {
    const { OK = 0, DECLINED = 0 } = side.outcomes;
    const ended = Object.values(side.outcomes).reduce((sum, count) => sum + count, 0);
    const { count: timed, buckets } = side.durations;
    const p99Ms = buckets.find(({ count }) => count > 0 && count >= 0.99 * timed)?.upToMs;
    const shared = { name, ended, failed: ended - OK - DECLINED, p99Ms };
    return "pending" in side ? { ...shared, role: "caller", active: side.pending } : {
      ...shared,
      role: "handler",
      active: side.running,
      queued: side.queued,
      limit: side.limit,
    };
  });
}

function peerRows({ peers }: Needs, metrics: Metrics, asker: Endpoint): PeerDescription[] {
  const inbound = new Map(metrics.inbound.map((row) => [row.peer, row]));
  const outbound = new Map(metrics.outbound.map((row) => [row.peer, row]));
  // Sorted, addresses come before the names of clients, which are the first to be left out.
  const all = [...new Set([...outbound.keys(), ...inbound.keys()])].sort();
  return all.filter((peer) => peer !== asker).map((peer) => ({
    peer,
    up: isUp(peers.get(peer)?.state),
    connections: peers.get(peer)?.links.size ?? 0,
    sent: outbound.get(peer)?.sentCount ?? 0,
    received: inbound.get(peer)?.receivedCount ?? 0,
    pending: outbound.get(peer)?.pendingCount ?? 0,
    timeouts: outbound.get(peer)?.timeouts ?? 0,
  }));
}
