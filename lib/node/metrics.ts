// The types of the snapshot that `MessagingService.metrics` returns. Start at `Metrics`, at the end
// of this file. A field is a cumulative counter unless its comment describes the current state.

import type { ConnectionName } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { DropMetrics, DropReason } from "./counters.ts";
import type { RefusalReason } from "./events.ts";

/** The fields that identify the peer in a row of per-peer metrics. */
export interface PeerColumns {
  /** The peer's endpoint, such as `"10.0.0.2:7000"`. */
  peer: Endpoint;
  /** The host part of `peer`. */
  address: string;
  /** The port part of `peer`. */
  port: number;
}

/**
 * The messages received from one peer, with the fields of Cassandra's `internode_inbound` table.
 * Each received message is counted as exactly one of: processed, expired, an error, or still
 * scheduled (arriving, waiting or being handled).
 */
export interface InboundMetrics extends PeerColumns {
  /**
   * The bytes of the inbound memory budget that the peer's messages currently use, including a
   * fixed overhead for each message.
   */
  usingBytes: number;
  /** The part of `usingBytes` beyond the connections' own budgets, taken from shared reserves. */
  usingReserveBytes: number;
  /** The number of corrupt frames that were skipped without closing the connection. */
  corruptFramesRecovered: number;
  /** The number of corrupt frames that closed the connection. */
  corruptFramesUnrecovered: number;
  /** The total size of the messages in `errorCount`. */
  errorBytes: number;
  /** The number of messages dropped for any reason other than expiry. */
  errorCount: number;
  /** The total size of the messages in `expiredCount`. */
  expiredBytes: number;
  /**
   * The number of messages that expired before they ran, plus replies for which no request was
   * waiting.
   */
  expiredCount: number;
  /** The total size of the messages in `scheduledCount`. */
  scheduledBytes: number;
  /** The number of messages that are currently arriving, waiting or being handled. */
  scheduledCount: number;
  /** The total size of the messages in `processedCount`. */
  processedBytes: number;
  /** The number of messages whose handler or callback has run, whether or not it threw. */
  processedCount: number;
  /** The total size of the messages in `receivedCount`. */
  receivedBytes: number;
  /**
   * The number of messages received. A message is counted as soon as its envelope (its header on
   * the wire) has arrived.
   */
  receivedCount: number;
  /**
   * The number of messages in `errorCount` that were shed (refused without running) because this
   * node was overloaded.
   */
  shedCount: number;
  /** The number of times that reading was paused because the inbound memory budget was used up. */
  throttledCount: number;
  /** The total duration of the pauses in `throttledCount`, in nanoseconds. */
  throttledNanos: number;
}

/** The messages sent to one peer on one type of connection. */
export interface ConnectionMetrics {
  /** The number of messages that are currently queued or being written. */
  pending: number;
  /** The number of messages that were written to a socket. */
  completed: number;
  /** The number of messages that were dropped instead of written, for any reason. */
  dropped: number;
}

/**
 * The messages sent to one peer, with the fields of Cassandra's `internode_outbound` table. Each
 * message is counted as exactly one of: sent, expired, overloaded, an error, or still pending.
 */
export interface OutboundMetrics extends PeerColumns {
  /**
   * The bytes of the outbound memory budget that messages to the peer currently use, including a
   * fixed overhead for each message.
   */
  usingBytes: number;
  /** The part of `usingBytes` beyond the connections' own budgets, taken from shared reserves. */
  usingReserveBytes: number;
  /** The number of messages that are currently queued or being written. */
  pendingCount: number;
  /** Equal to `usingBytes`. Cassandra's table has both columns. */
  pendingBytes: number;
  /** The number of messages that were written to a socket. They may not all have arrived. */
  sentCount: number;
  /** The total size of the messages in `sentCount`. */
  sentBytes: number;
  /** The number of messages that expired while they were queued. */
  expiredCount: number;
  /** The total size of the messages in `expiredCount`. */
  expiredBytes: number;
  /** The number of messages dropped for any reason other than expiry or overload. */
  errorCount: number;
  /** The total size of the messages in `errorCount`. */
  errorBytes: number;
  /**
   * The number of messages dropped because the queue had no room, or shed because they would have
   * arrived too late.
   */
  overloadCount: number;
  /** The total size of the messages in `overloadCount`. */
  overloadBytes: number;
  /** The number of sockets that this node has dialled to the peer and that are currently open. */
  activeConnections: number;
  /** The number of times that this node has tried to connect to the peer. */
  connectionAttempts: number;
  /** The number of connection attempts that completed their handshake. */
  successfulConnectionAttempts: number;
  /** The number of requests to the peer that timed out. */
  timeouts: number;
  /** The message counts for each of the urgent, small and large connections. */
  connections: Record<ConnectionName, ConnectionMetrics>;
}

/**
 * The state of a stage that has a concurrency limit. A stage is a queue in which received messages
 * wait until their handlers can start.
 */
export interface StageMetrics {
  /** The stage's name, such as its key in the `stages` option. */
  name: string;
  /** The maximum number of handlers that may run at once. */
  concurrency: number;
  /** The number of handlers that are currently running. */
  running: number;
  /** The number of messages that are currently waiting to start. */
  queued: number;
  /** How long the oldest waiting message has waited so far, in milliseconds. */
  waitMs: number;
  /** The number of requests for this stage that were shed. */
  shedCount: number;
}

/**
 * How a message ended.
 *
 * - `OK`: a request was answered in time, or a one-way message was handled (at the receiver) or
 *   queued (at the sender).
 * - `DECLINED`: the handler threw `RequestFailure.declined`.
 * - `ERROR`: the handler threw anything else.
 * - Any other value is the reason why the message failed or was dropped.
 */
export type VerbOutcome = "OK" | "DECLINED" | "ERROR" | DropReason;

/** A cumulative histogram of durations, in the style of Prometheus. */
export interface DurationMetrics {
  /** The number of durations recorded, including those above the last bucket. */
  count: number;
  /** The sum of all recorded durations, in milliseconds. */
  sumMs: number;
  /**
   * The buckets in ascending order, from 0.1 ms to 60 s. Each `count` is the number of durations of
   * at most `upToMs`, so it includes the earlier buckets.
   */
  buckets: { upToMs: number; count: number }[];
}

/** The messages of one verb that this node has received. */
export interface HandlerMetrics {
  /** The number of messages that have ended with each outcome. */
  outcomes: Partial<Record<VerbOutcome, number>>;
  /** The number of handlers that are currently running. */
  running: number;
  /** The number of messages that are currently waiting to start. */
  queued: number;
  /**
   * The maximum number of handlers that may run at once. It is present only if `concurrency` sets a
   * limit, or if the node has set a limit by itself because the verb was overloaded.
   */
  limit?: number;
  /** How long each handler took, including its interceptors. */
  durations: DurationMetrics;
}

/**
 * The messages of one verb that this node has sent. Each retry, and each request of a fan-out, is
 * counted separately.
 */
export interface CallerMetrics {
  /** The number of messages that have ended with each outcome. */
  outcomes: Partial<Record<VerbOutcome, number>>;
  /** The number of requests that currently await a reply. */
  pending: number;
  /** How long each request took, from the call until its reply or its failure. */
  durations: DurationMetrics;
}

/** The metrics of one verb, for this node as its handler and as its caller. */
export interface VerbMetrics {
  /** The verb's name. */
  name: string;
  /** Present if this node has a handler for the verb, or has handled messages of it. */
  handler?: HandlerMetrics;
  /** Present if this node has sent messages of the verb. */
  caller?: CallerMetrics;
}

/** The current state and the counters of one `PeerGroup`. */
export interface GroupMetrics {
  /** The group's `label` option, or the default that was chosen for it. */
  name: string;
  /** The number of peers currently in the group. */
  peers: number;
  /**
   * The number of the group's peers that are up, and are not ejected (avoided for a while after
   * failures) for any verb.
   */
  available: number;
  /** The number of requests and subscriptions made through the group. */
  calls: number;
  /** The number of calls that failed or were aborted. */
  failures: number;
  /** The number of attempts made because an earlier attempt had failed. */
  retries: number;
  /**
   * The number of hedged requests: extra attempts made while an earlier attempt was slow to answer.
   */
  secondRequests: number;
  /**
   * The number of retries and hedged requests that were not made because the group's retry budget,
   * which limits such extra attempts, was used up.
   */
  overBudget: number;
}

/**
 * A snapshot of a service's metrics, as returned by `MessagingService.metrics`. A peer's rows
 * disappear when the node frees its state for the peer, for example after `timeouts.idleMs` without
 * use. The other counters cover the whole time since the service was created.
 */
export interface Metrics {
  /** This node's endpoint, or `undefined` if it has not started to listen. */
  address: Endpoint | undefined;
  /** One row for each peer that sends to this node. */
  inbound: InboundMetrics[];
  /** One row for each peer that this node sends to. */
  outbound: OutboundMetrics[];
  /** The number of requests that currently await a reply. */
  pendingCallbacks: number;
  /** The number of messages that were written to a socket. */
  sent: number;
  /** The number of received messages whose handler or callback has run. */
  processed: number;
  /** The number of requests that timed out. */
  timeouts: number;
  /**
   * The number of times that the application's code has thrown or rejected. Throwing
   * `RequestFailure.declined` does not count.
   */
  handlerErrors: number;
  /**
   * The number of times that the handler of a verb, a stream or a feed has thrown
   * `RequestFailure.declined`.
   */
  declined: number;
  /** One row for each verb that this node handles or has sent. */
  verbs: VerbMetrics[];
  /** The numbers of messages that were not delivered, by direction, verb and reason. */
  dropped: DropMetrics[];
  /** The counts in `dropped`, summed by verb name. */
  droppedByVerb: Record<string, number>;
  /** The numbers of incoming sockets that this node has refused, by reason. */
  refused: Record<RefusalReason, number>;
  /** One row for each stage that has a concurrency limit. */
  stages: StageMetrics[];
  /** One row for each `PeerGroup` that uses this service. */
  groups: GroupMetrics[];
  /** The number of streams that are currently open, in either direction. */
  openStreams: number;
  /**
   * The number of feeds that are currently open, whether this node serves them or subscribes to
   * them.
   */
  openFeeds: number;
}
