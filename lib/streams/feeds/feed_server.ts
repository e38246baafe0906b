import { RequestFailure, RequestFailureReason } from "../../base/errors.ts";
import type { Handshake } from "../../connect/admission.ts";
import type { Parts } from "../../node/parts.ts";
import {
  StreamControlKind,
  type StreamControlMessage,
  type StreamControlSubscribe,
} from "../control.ts";
import { abortOf } from "../fault.ts";
import { limitReached, readCall, unknownName } from "../handler_run.ts";
import type { StreamLink } from "../stream_link.ts";
import type { FeedConnection } from "./connection.ts";
import { DedicatedConnection } from "./dedicated_connection.ts";
import type { FeedLimit } from "./feed_limit.ts";
import { ItemEncoder } from "./item_encoder.ts";
import type { FeedScheduler } from "./scheduler.ts";
import { type FeedHost, type FeedRegistration, ServedFeed } from "./served_feed.ts";
import { CONNECTION_ID, SharedConnection } from "./shared_connection.ts";

const { CLOSED } = RequestFailureReason;

/**
 * The serving end of a service's feeds. It admits the subscriptions of peers, and tracks each one
 * until both the feed and its handler have ended. A feed has ended once no more messages are
 * exchanged for it.
 */
export class FeedServer implements FeedHost {
  readonly parts: Parts;
  readonly encoder: ItemEncoder;
  readonly registrations: Map<string, FeedRegistration> = new Map();
  /** The feeds that count toward `limits.maxFeeds`. */
  readonly all: Set<ServedFeed> = new Set();
  readonly #scheduler: FeedScheduler;
  readonly #limit: FeedLimit;
  readonly #sharedConnections = new Set<SharedConnection>();

  constructor(parts: Parts, scheduler: FeedScheduler, limit: FeedLimit) {
    this.parts = parts;
    this.encoder = new ItemEncoder(parts.settings.limits.maxMessageBytes);
    this.#scheduler = scheduler;
    this.#limit = limit;
  }

  /** The feeds whose subscribers are still connected. */
  get open(): ServedFeed[] {
    return [...this.all].filter(({ connected }) => connected);
  }

  /** Takes over a connection whose first message is a SUBSCRIBE or a SHARE. */
  serve(handshake: Handshake, link: StreamLink, first: StreamControlMessage): void {
    if (first.kind === StreamControlKind.SUBSCRIBE) {
      const connection = new DedicatedConnection(this.parts, this.#scheduler, link);
      return this.#admit(handshake, connection, 0, first);
    }
    const connection: SharedConnection = new SharedConnection(this.parts, this.#scheduler, link, {
      onSubscribe: (id, subscribe) => this.#admit(handshake, connection, id, subscribe),
      onFeedEnded: () => this.#endIfDrained(connection),
    });
    this.#sharedConnections.add(connection);
    link.closed.then(() => this.#sharedConnections.delete(connection));
    this.#endIfDrained(connection);
  }

  release(feed: ServedFeed): void {
    if (this.all.delete(feed)) this.#limit.release(feed.call.peer);
    this.parts.progress.notify();
  }

  /** Begins a shutdown: ends every feed except those that were registered with `drain: true`. */
  drain(): void {
    const cause = new RequestFailure(CLOSED, "the service is shutting down");
    const abort = abortOf(this.parts, undefined, cause, true);
    for (const connection of this.#sharedConnections) {
      connection.control(CONNECTION_ID, { kind: StreamControlKind.GOAWAY });
    }
    for (const feed of this.all) if (!feed.registration.drain) feed.sendAbort(abort);
    for (const connection of this.#sharedConnections) this.#endIfDrained(connection);
  }

  /**
   * Completes a shutdown, after the connections have been closed. The remaining handlers are
   * stopped at once, instead of being queued for a share of the thread as they normally are.
   */
  close(): void {
    for (const feed of this.all) {
      feed.onFault({ reason: CLOSED, detail: "the service is shut down" });
      feed.stopHandler();
      this.release(feed);
    }
  }

  #admit(
    handshake: Handshake,
    connection: FeedConnection,
    id: number,
    subscribe: StreamControlSubscribe,
  ): void {
    const { parts } = this;
    try {
      const registration = this.registrations.get(subscribe.name);
      if (registration === undefined) throw unknownName("feed", subscribe.name);
      const call = readCall(parts, handshake, "feed", subscribe);
      if (!this.#limit.tryTake(call.peer)) throw limitReached(parts, handshake.socket, "maxFeeds");
      const feed = new ServedFeed(this, connection, id, registration, call, subscribe);
      this.all.add(feed);
      feed.start();
    } catch (refusal) {
      connection.finish(id, abortOf(parts, handshake.peer, refusal, false).message);
    }
  }

  /**
   * During a shutdown, ends a connection that has no feeds left. The ABORT has `mayHaveRun: false`,
   * so the peer knows that any SUBSCRIBE which is still unanswered can be retried elsewhere.
   */
  #endIfDrained(connection: SharedConnection): void {
    if (!this.parts.local.stopping || connection.size > 0) return;
    connection.outbox.flush();
    connection.link.abort(new RequestFailure(CLOSED, "the peer is shutting down"), false);
  }
}
