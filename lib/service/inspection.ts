// The built-in verb with which the `internode inspect` command asks a node to describe itself.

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

/** Describes a verb for which the node has a handler. */
export interface VerbDescription {
  readonly id: number;
  readonly name: string;
  /** The format of the payload. It is absent if the codec does not declare one. */
  readonly format?: PayloadFormat;
  /** Absent if the verb is one-way. */
  readonly reply?: { readonly id: number; readonly format?: PayloadFormat };
  readonly priority: "urgent" | "normal";
  readonly timeoutMs: number;
  readonly stage?: string;
}

/** A summary of the metrics of one verb, for the node either as handler or as caller. */
export interface CallsDescription {
  readonly name: string;
  readonly role: "handler" | "caller";
  /** The number of messages that have ended, that is, have succeeded, failed or been dropped. */
  readonly ended: number;
  /** The number of ended messages whose outcome was neither `OK` nor `DECLINED`. */
  readonly failed: number;
  /** The number of running handlers, or of requests that await a reply. */
  readonly active: number;
  readonly queued?: number;
  readonly limit?: number;
  /**
   * The upper bound of the histogram bucket that contains the 99th percentile of durations. It is
   * absent if there are no durations, or if the percentile is above the last bucket.
   */
  readonly p99Ms?: number;
}

/** Describes a peer with which the node has exchanged messages. */
export interface PeerDescription {
  readonly peer: Endpoint;
  readonly up: boolean;
  readonly connections: number;
  readonly sent: number;
  readonly received: number;
  readonly pending: number;
  readonly timeouts: number;
}

/** A node's description of itself, which is the reply to {@link INSPECT}. */
export interface Description {
  readonly cluster?: string;
  /** The version of this library. */
  readonly version: string;
  readonly verbs: readonly VerbDescription[];
  readonly stages: readonly StageMetrics[];
  /** Absent if the node has neither handled nor sent any message. */
  readonly calls?: readonly CallsDescription[];
  /** The streams and feeds for which the node has handlers. Absent if there are none. */
  readonly streams?: readonly StreamDescription[];
  /** Absent if the node has no groups. */
  readonly groups?: readonly GroupMetrics[];
  /** The node's peers, except the one that sent the `INSPECT` request. */
  readonly peers: readonly PeerDescription[];
  /** The number of rows that were left out of each list to keep the reply small. */
  readonly omitted: Readonly<
    Record<"verbs" | "stages" | "peers", number> & {
      streams?: number;
      groups?: number;
      calls?: number;
    }
  >;
}

/**
 * The verb that asks a node to describe itself. Its payload is either empty, or a name that limits
 * the described verbs, streams and feeds to those of that name.
 *
 * Its id is outside the range that `defineVerb` accepts, so it cannot clash with an application's
 * verb. Cassandra closes a connection on which it receives this verb.
 */
export const INSPECT: VerbDefinition<string, Description> = Object.freeze({
  ...defineVerb({
    id: 15000,
    name: "_INSPECT",
    request: text,
    response: json<Description>(),
    // A node most needs inspecting when its other connections are congested.
    priority: "urgent",
  }),
  id: 15001,
});

/**
 * The maximum size of the reply, chosen to stay below the size (about 64 KiB) at which it would
 * take the connection for large messages instead of the urgent one.
 */
const MAX_REPLY_BYTES = 60 * 1024;

/**
 * The bytes of the reply that are set aside for the envelope, the cluster's name and the other
 * fields that are not lists.
 */
const FIXED_BYTES = 2048;

/** Registers the handler of {@link INSPECT}, unless the `inspect` option is false. */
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
  requester: Endpoint,
): Description {
  const { cluster, limits: { maxMessageBytes } } = parts.settings;
  const room = Math.min(MAX_REPLY_BYTES, maxMessageBytes) - FIXED_BYTES;
  const [verbs, moreVerbs] = fit(handled.sort((a, b) => a.id - b.id).map(verbRow), 0.4 * room);
  const [stages, moreStages] = fit(metrics.stages, 0.05 * room);
  const used = metrics.verbs.flatMap(callRows).filter(({ ended, active }) => ended + active > 0);
  const [calls, moreCalls] = fit(used, 0.1 * room);
  const [peers, morePeers] = fit(peerRows(parts, metrics, requester), 0.35 * room);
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

/** Returns as many leading rows as fit in `room` bytes of JSON, and the number of rows left out. */
function fit<Row>(rows: readonly Row[], room: number): [Row[], number] {
  const encoder = new TextEncoder();
  const over = rows.findIndex((row) =>
    (room -= encoder.encode(JSON.stringify(row)).length + 1) < 0
  );
  return over < 0 ? [[...rows], 0] : [rows.slice(0, over), rows.length - over];
}

/** Returns the description of a verb, as it appears in the reply to {@link INSPECT}. */
export function verbRow(verb: VerbDefinition): VerbDescription {
  const { id, name, codec, priority, timeoutMs, stage } = verb;
  const reply = verb.reply && { id: verb.reply.id, format: verb.reply.codec.payloadFormat };
  return { id, name, format: codec.payloadFormat, reply, priority, timeoutMs, stage };
}

function callRows({ name, handler, caller }: VerbMetrics): CallsDescription[] {
  return [handler, caller].filter((stats) => stats !== undefined).map((stats) => {
    const { OK = 0, DECLINED = 0 } = stats.outcomes;
    const ended = Object.values(stats.outcomes).reduce((sum, count) => sum + count, 0);
    const { count: timed, buckets } = stats.durations;
    const p99Ms = buckets.find(({ count }) => count > 0 && count >= 0.99 * timed)?.upToMs;
    const common = { name, ended, failed: ended - OK - DECLINED, p99Ms };
    return "pending" in stats ? { ...common, role: "caller", active: stats.pending } : {
      ...common,
      role: "handler",
      active: stats.running,
      queued: stats.queued,
      limit: stats.limit,
    };
  });
}

function peerRows({ peers }: Needs, metrics: Metrics, requester: Endpoint): PeerDescription[] {
  const inbound = new Map(metrics.inbound.map((row) => [row.peer, row]));
  const outbound = new Map(metrics.outbound.map((row) => [row.peer, row]));
  // Sorting puts numeric addresses before the names of clients (peers that do not listen), so
  // clients are the first to be left out if the list is too long.
  const all = [...new Set([...outbound.keys(), ...inbound.keys()])].sort();
  return all.filter((peer) => peer !== requester).map((peer) => ({
    peer,
    up: isUp(peers.get(peer)?.state),
    connections: peers.get(peer)?.links.size ?? 0,
    sent: outbound.get(peer)?.sentCount ?? 0,
    received: inbound.get(peer)?.receivedCount ?? 0,
    pending: outbound.get(peer)?.pendingCount ?? 0,
    timeouts: outbound.get(peer)?.timeouts ?? 0,
  }));
}
