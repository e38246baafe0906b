// This folder implements feeds, in which a subscriber sends one request and a handler answers with
// a series of items. It multiplexes many feeds on one connection, gives each its own flow-control
// window, and shares the thread fairly among them.
//
// Start here for the subscribing end: `FeedClient` makes a `Subscriber`, and `ConnectionPool` finds
// it a connection. For the serving end, start at `feed_server.ts`, which makes a `ServedFeed` whose
// `ItemSender` sends the items. Both ends use a `FeedConnection`, whose `FeedOutbox` queues their
// work until it gets a time slice, which is a share of the thread. `topic.ts` is the
// publish-subscribe helper for handlers.

import { assertInvariant } from "../../base/assert.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import {
  codecFailureReason,
  RequestFailure,
  RequestFailureReason,
  TooLargeError,
} from "../../base/errors.ts";
import { messageOf, show } from "../../base/text.ts";
import { ByteWriter } from "../../codec/data_output.ts";
import type { Parts } from "../../node/parts.ts";
import { abortOf } from "../fault.ts";
import {
  encodeWithin,
  type FeedDefinition,
  MAX_REQUEST_BYTES,
  type SubscribeOptions,
} from "../feed.ts";
import { Opening } from "../opening.ts";
import type { Slots } from "../slots.ts";
import { ConnectionPool } from "./connection_pool.ts";
import type { FeedLimit } from "./feed_limit.ts";
import type { FeedScheduler } from "./scheduler.ts";
import { Subscriber, type SubscriberListener } from "./subscriber.ts";

/** Starts a service's subscriptions, and keeps track of them until they end. */
export class FeedClient {
  readonly pool: ConnectionPool;
  /**
   * The subscribers that have not ended, which means that messages may still be exchanged for their
   * feeds. Each counts toward `limits.maxFeeds`.
   */
  readonly all: Set<Subscriber> = new Set();
  /** The subscribers that were given a `parent`, which may go on during a graceful shutdown. */
  readonly #nested = new Set<Subscriber>();
  readonly #parts: Parts;
  readonly #limit: FeedLimit;
  readonly #slots: Slots;

  constructor(parts: Parts, scheduler: FeedScheduler, limit: FeedLimit, slots: Slots) {
    this.pool = new ConnectionPool(parts, scheduler, slots);
    this.#parts = parts;
    this.#limit = limit;
    this.#slots = slots;
  }

  /**
   * How many subscriptions count as work in progress, which keeps the process alive. During a
   * shutdown this is 0. The only subscriptions left then are those that were given a `parent`, and
   * the shutdown already waits for their parent handlers.
   */
  get busy(): number {
    return this.#parts.local.stopping ? 0 : this.all.size;
  }

  /** Starts a subscription. Throws if an argument is invalid or `limits.maxFeeds` is reached. */
  subscribe<Item>(
    feed: FeedDefinition<unknown, Item>,
    value: unknown,
    peer: Endpoint,
    options: SubscribeOptions,
    listener: SubscriberListener,
  ): Subscriber<Item> {
    const parts = this.#parts;
    const { signal } = options;
    const request = requestEncoder(parts, feed, value, peer);
    const opening = new Opening(parts, "feed", feed.name, peer, options);
    if (!this.#limit.tryTake("self")) throw opening.limitReached("maxFeeds");
    const onEnded = (): void => {
      assertInvariant(this.all.has(subscriber), "a subscription ends exactly once");
      watch?.end();
      this.all.delete(subscriber);
      this.#nested.delete(subscriber);
      this.#limit.release("self");
    };
    const setup = { feed, peer, signal, opening, listener, request, onEnded };
    const subscriber = new Subscriber(parts, setup);
    const watch = signal && this.#slots.signals.add(signal, () => subscriber.fail(signal.reason));
    this.all.add(subscriber);
    if (options.parent !== undefined) this.#nested.add(subscriber);
    opening.intercept().then(() => this.pool.add(subscriber), (error) => subscriber.fail(error));
    return subscriber;
  }

  /** Begins a shutdown: ends every subscription that has no `parent`. */
  drain(): void {
    const ending = [...this.all].filter((subscriber) => !this.#nested.has(subscriber));
    this.#abort(ending, "the service is shutting down");
    this.pool.retire();
  }

  close(): void {
    this.#abort([...this.all], "the service is shut down");
  }

  #abort(subscribers: Subscriber[], detail: string): void {
    const cause = new RequestFailure(RequestFailureReason.CLOSED, detail);
    const abort = abortOf(this.#parts, undefined, cause, true);
    for (const subscriber of subscribers) subscriber.abort(abort);
  }
}

/**
 * Encodes the request at once for the newest messaging version, so that a codec's error is thrown
 * early. Returns a function that gives the bytes for a connection's version. That function encodes
 * the request again only if the codec's output can depend on the version.
 */
function requestEncoder(
  { settings }: Parts,
  feed: FeedDefinition,
  request: unknown,
  peer: Endpoint,
): (version: number) => Uint8Array {
  const limit = Math.min(MAX_REQUEST_BYTES, settings.limits.maxMessageBytes);
  const encode = (version: number): ByteWriter => {
    const out = new ByteWriter(version);
    try {
      encodeWithin(feed.request, request, out, limit);
      return out;
    } catch (cause) {
      const detail = cause instanceof TooLargeError
        ? `it is past ${limit} bytes`
        : messageOf(cause);
      const message = `Cannot encode the request of the feed ${show(feed.name)}: ${detail}`;
      const options = { peer, cause, mayHaveRun: false };
      throw new RequestFailure(codecFailureReason(cause), message, options);
    }
  };
  const newest = encode(settings.versions.max);
  return (version) => (newest.versionRead ? encode(version) : newest).toBytes();
}
