import { RequestFailure, RequestFailureReason } from "../../base/errors.ts";
import type { Handshake } from "../../connect/admission.ts";
import type { Parts } from "../../node/parts.ts";
import { Control, type ControlMessage } from "../control.ts";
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

/** Admits the feeds that peers subscribe to, and keeps track of them until their handlers end. */
export class FeedServer implements FeedHost {
  readonly parts: Parts;
  readonly encoder: ItemEncoder;
  readonly registrations: Map<string, FeedRegistration> = new Map();
  /** The feeds that have a place in `limits.maxFeeds`. */
  readonly all: Set<ServedFeed> = new Set();
  readonly #scheduler: FeedScheduler;
  readonly #limit: FeedLimit;
  readonly #shared = new Set<SharedConnection>();

  constructor(parts: Parts, scheduler: FeedScheduler, limit: FeedLimit) {
    this.parts = parts;
    this.encoder = new ItemEncoder(parts.settings.limits.maxMessageBytes);
    this.#scheduler = scheduler;
    this.#limit = limit;
  }

  /** The feeds that still have their subscribers. */
  get open(): ServedFeed[] {
    return [...this.all].filter(({ connected }) => connected);
  }

  /** Takes over a connection whose first message is a SUBSCRIBE or a SHARE. */
  serve(handshake: Handshake, link: StreamLink, greeting: ControlMessage): void {
    if (greeting.kind === Control.SUBSCRIBE) {
      const connection = new DedicatedConnection(this.parts, this.#scheduler, link);
      return this.#admit(handshake, connection, 0, greeting);
    }
    const connection: SharedConnection = new SharedConnection(this.parts, this.#scheduler, link, {
      onSubscribe: (id, greeting) => this.#admit(handshake, connection, id, greeting),
      onFeedEnded: () => this.#endIfDrained(connection),
    });
    this.#shared.add(connection);
    link.closed.then(() => this.#shared.delete(connection));
    this.#endIfDrained(connection);
  }

  release(feed: ServedFeed): void {
    if (this.all.delete(feed)) this.#limit.release(feed.call.peer);
    this.parts.progress.notify();
  }

  /** Begins a shutdown: ends every feed but those that were registered with `drain`. */
  drain(): void {
    const cause = new RequestFailure(CLOSED, "the service is shutting down");
    const abort = abortOf(this.parts, undefined, cause, true);
    for (const connection of this.#shared) connection.control(CONNECTION_ID, Control.GOAWAY);
    for (const feed of this.all) if (!feed.registration.drain) feed.sendAbort(abort);
    for (const connection of this.#shared) this.#endIfDrained(connection);
  }

  /** Ends a shutdown, once the connections are closed: tells the handlers that are left at once. */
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
    greeting: ControlMessage,
  ): void {
    const { parts } = this;
    try {
      const registration = this.registrations.get(greeting.text);
      if (registration === undefined) throw unknownName("feed", greeting.text);
      const call = readCall(parts, handshake, "feed", greeting);
      if (!this.#limit.tryTake(call.peer)) throw limitReached(parts, handshake.socket, "maxFeeds");
      const feed = new ServedFeed(this, connection, id, registration, call, greeting);
      this.all.add(feed);
      feed.start();
    } catch (refusal) {
      const { text, params } = abortOf(parts, handshake.peer, refusal, false);
      connection.finish(id, Control.ABORT, text, params);
    }
  }

  /** During a shutdown, a connection ends with its last feed. A SUBSCRIBE in flight has not run. */
  #endIfDrained(connection: SharedConnection): void {
    if (!this.parts.local.stopping || connection.size > 0) return;
    connection.outbox.flush();
    connection.link.abort(new RequestFailure(CLOSED, "the peer is shutting down"), false);
  }
}
