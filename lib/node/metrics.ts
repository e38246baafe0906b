import type { ConnectionName } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { DropMetrics, DropReason } from "./counters.ts";
import type { RefusalReason } from "./events.ts";

/** The columns that name a row's peer. */
export interface PeerColumns {
  /** The peer's endpoint. */
  peer: Endpoint;
  /** Its host. */
  address: string;
  /** Its port. */
  port: number;
}

/**
 * What one peer has sent: Cassandra's `internode_inbound`. Each received message is processed,
 * expired, an error, or still scheduled.
 */
export interface InboundMetrics extends PeerColumns {
  /** The permits held, with each message's overhead. */
  usingBytes: number;
  /** The part of them that comes from the reserves. */
  usingReserveBytes: number;
  /** Damaged frames that the connection survived. */
  corruptFramesRecovered: number;
  /** Damaged frames that closed it. */
  corruptFramesUnrecovered: number;
  /** The bytes of `errorCount`. */
  errorBytes: number;
  /** Messages dropped for any reason but expiry. */
  errorCount: number;
  /** The bytes of `expiredCount`. */
  expiredBytes: number;
  /** Messages that expired before they ran, and replies that nobody waited for. */
  expiredCount: number;
  /** The bytes of `scheduledCount`. */
  scheduledBytes: number;
  /** Messages that are now arriving, waiting or running. */
  scheduledCount: number;
  /** The bytes of `processedCount`. */
  processedBytes: number;
  /** Messages whose handler or callback has run, whether or not it threw. */
  processedCount: number;
  /** The bytes of `receivedCount`. */
  receivedBytes: number;
  /** Messages whose envelope has arrived. */
  receivedCount: number;
  /** The part of `errorCount` that was shed under overload. */
  shedCount: number;
  /** How often reading stopped for lack of permits. */
  throttledCount: number;
  /** For how long in all, in nanoseconds. */
  throttledNanos: number;
}

/** The messages of one connection type to one peer. */
export interface ConnectionMetrics {
  /** Messages that are queued or being written. */
  pending: number;
  /** Messages that were written. */
  completed: number;
  /** Messages that were not. */
  dropped: number;
}

/**
 * What was sent to one peer: Cassandra's `internode_outbound`. Each message is sent, expired,
 * overloaded, an error, or still pending.
 */
export interface OutboundMetrics extends PeerColumns {
  /** The permits held, with each message's overhead. */
  usingBytes: number;
  /** The part of them that comes from the reserves. */
  usingReserveBytes: number;
  /** Messages that are queued or being written. */
  pendingCount: number;
  /** The same as `usingBytes`. */
  pendingBytes: number;
  /** Messages that the socket has taken. */
  sentCount: number;
  /** The bytes of `sentCount`. */
  sentBytes: number;
  /** Messages that expired in the queue. */
  expiredCount: number;
  /** The bytes of `expiredCount`. */
  expiredBytes: number;
  /** Messages dropped for any reason but expiry and overload. */
  errorCount: number;
  /** The bytes of `errorCount`. */
  errorBytes: number;
  /** Messages that found no room, or were shed. */
  overloadCount: number;
  /** The bytes of `overloadCount`. */
  overloadBytes: number;
  /** Sockets that this node has dialled and that are open now. */
  activeConnections: number;
  /** Dials. */
  connectionAttempts: number;
  /** Dials that ended in a handshake. */
  successfulConnectionAttempts: number;
  /** Requests to the peer that timed out. */
  timeouts: number;
  /** The counts of each connection type. */
  connections: Record<ConnectionName, ConnectionMetrics>;
}

/** The state of a stage that has a limit. */
export interface StageMetrics {
  /** Its name. */
  name: string;
  /** Its limit. */
  concurrency: number;
  /** Handlers that are running. */
  running: number;
  /** Messages that wait their turn. */
  queued: number;
  /** How long the oldest of them has waited. */
  waitMs: number;
  /** Requests of its verbs that were shed, in all. */
  shedCount: number;
}

/**
 * How a message ended. `OK` is an answer in time, or a one-way message that was handled or queued.
 * `DECLINED` and `ERROR` say what a handler threw. The rest are the reasons of failures and drops.
 */
export type VerbOutcome = "OK" | "DECLINED" | "ERROR" | DropReason;

/** A histogram of durations. */
export interface DurationMetrics {
  /** How many were measured. */
  count: number;
  /** Their sum. */
  sumMs: number;
  /** How many took at most each time, from the shortest time to the longest. */
  buckets: { upToMs: number; count: number }[];
}

/** The received messages of one verb. */
export interface HandlerMetrics {
  /** How many have ended in each way. */
  outcomes: Partial<Record<VerbOutcome, number>>;
  /** Handlers that are running. */
  running: number;
  /** Messages that wait to start. */
  queued: number;
  /** How many handlers may run at once, if `concurrency` has set a limit or one has been learned. */
  limit?: number;
  /** The time from the start of each handler to its end, interceptors included. */
  durations: DurationMetrics;
}

/** The sent messages of one verb. Each retry, and each copy of a fan-out, counts as one. */
export interface CallerMetrics {
  /** How many have ended in each way. */
  outcomes: Partial<Record<VerbOutcome, number>>;
  /** Requests that await a reply. */
  pending: number;
  /** The time from each request to its reply or its failure. */
  durations: DurationMetrics;
}

/** What has become of the messages of one verb. */
export interface VerbMetrics {
  /** The verb's name. */
  name: string;
  /** Set if this node handles the verb, or has done so. */
  handler?: HandlerMetrics;
  /** Set if this node has sent it. */
  caller?: CallerMetrics;
}

/** The state and the totals of a `PeerGroup`. */
export interface GroupMetrics {
  /** Its label. */
  name: string;
  /** How many peers it has. */
  peers: number;
  /** Those of them that are up, and are ejected for no verb. */
  available: number;
  /** Requests and subscriptions. */
  calls: number;
  /** Calls that failed or were aborted. */
  failures: number;
  /** Attempts that followed a failure. */
  retries: number;
  /** Hedged requests: attempts that were made beside a slow one. */
  secondRequests: number;
  /** Retries and hedged requests that the budget did not allow. */
  overBudget: number;
}

/** A snapshot of a service. A peer's rows go when the peer is freed; the totals stay. */
export interface Metrics {
  /** This node's endpoint, once it listens. */
  address: Endpoint | undefined;
  /** A row for each peer that sends to this node. */
  inbound: InboundMetrics[];
  /** A row for each peer that this node sends to. */
  outbound: OutboundMetrics[];
  /** Requests that await a reply. */
  pendingCallbacks: number;
  /** Messages that sockets have taken, in all. */
  sent: number;
  /** Messages whose handler or callback has run, in all. */
  processed: number;
  /** Requests that timed out, in all. */
  timeouts: number;
  /** How often the application's code has thrown, other than to decline. */
  handlerErrors: number;
  /** How often the handler of a verb, a stream or a feed has declined. */
  declined: number;
  /** A row for each verb that this node handles or has sent. */
  verbs: VerbMetrics[];
  /** Messages that were not delivered, by direction, verb and reason. */
  dropped: DropMetrics[];
  /** The same, summed for each verb's name. */
  droppedByVerb: Record<string, number>;
  /** Sockets that were turned away, by reason. */
  refused: Record<RefusalReason, number>;
  /** A row for each stage that has a limit. */
  stages: StageMetrics[];
  /** A row for each `PeerGroup`. */
  groups: GroupMetrics[];
  /** Streams that are open. */
  openStreams: number;
  /** Feeds that are open, served and subscribed to. */
  openFeeds: number;
}
