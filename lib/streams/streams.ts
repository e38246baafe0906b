// This folder implements byte streams and feeds. A stream carries bulk data in both directions, on
// a connection of its own. A feed answers one request with a series of typed items, like a
// server-streaming call in gRPC, and all the feeds to one peer share a connection. Neither uses the
// connections or the queues of ordinary messages.
//
// Start with `Streams` in this file, which is what the service calls. From there, `open.ts` dials a
// stream, `accept.ts` serves an incoming connection, and `feeds/feed_client.ts` introduces the
// feeds. Both kinds run on a `StreamLink`, and exchange the control messages of `control.ts`.

import { checkDuration, checkInteger, checkKeys, checkOptional, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { show } from "../base/text.ts";
import type { PayloadFormat } from "../codec/codecs.ts";
import type { Handshake } from "../connect/admission.ts";
import type { HeadersLike } from "../message/message.ts";
import type { StreamKind } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import { accept, type Handlers } from "./accept.ts";
import type { PeerStream } from "./byte_stream.ts";
import {
  checkName,
  defineFeed,
  type FeedDefinition,
  type FeedHandler,
  type HandleFeedOptions,
  type SubscribeOptions,
} from "./feed.ts";
import { FeedClient } from "./feeds/feed_client.ts";
import { FeedLimit } from "./feeds/feed_limit.ts";
import { FeedServer } from "./feeds/feed_server.ts";
import { FeedScheduler } from "./feeds/scheduler.ts";
import { openStream } from "./open.ts";
import { Slots } from "./slots.ts";
import { type Accepted, type StreamHandler, StreamRun } from "./stream_handler.ts";
import { FeedSubscription, type Subscription } from "./subscription.ts";

/** The settings of one end of a stream. */
export interface StreamOptions {
  /** The most bytes that this end writes in a second. Default: no limit. */
  bytesPerSecond?: number;
}

/** What `openStream` takes besides the name and the peer. */
export interface OpenStreamOptions extends StreamOptions {
  /** Aborts the opening, or the open stream. */
  signal?: AbortSignal;
  /** Headers for the handler. */
  headers?: HeadersLike;
  /**
   * How long the opening may take. It has no effect once the stream is open. By default, the
   * ordinary timeouts for connecting and for the handshake apply.
   */
  timeoutMs?: number;
  /**
   * The context of the handler that opens the stream. With a parent, the stream may still be opened
   * while a graceful shutdown waits for that handler. The parent's deadline and abort signal do not
   * apply to the stream.
   */
  parent?: { header(name: string): string | undefined };
}

/** Describes a stream or a feed that has a registered handler, for `inspect`. */
export interface StreamDescription {
  readonly name: string;
  readonly kind: StreamKind;
  /** How many streams or feeds of this name are being served now. */
  readonly open: number;
  /** For a feed, the payload formats of its two codecs, if the codecs declare any. */
  readonly formats?: { readonly request?: PayloadFormat; readonly item?: PayloadFormat };
}

function checkArguments(name: string, options: StreamOptions, keys: readonly string[]): void {
  checkName("stream", name);
  checkKeys("The options object", options, keys);
  if (options.bytesPerSecond !== undefined) {
    checkInteger("bytesPerSecond", options.bytesPerSecond, 1);
  }
}

/** Adds a handler's entry to `entries`, and returns a function that removes it. */
function register<Entry>(
  entries: Map<string, Entry>,
  kind: StreamKind,
  name: string,
  handler: unknown,
  entry: Entry,
): () => void {
  if (typeof handler !== "function") invalid("The handler", "a function", handler);
  if (entries.has(name)) throw new Error(`The ${kind} ${show(name)} has a handler already`);
  entries.set(name, entry);
  return () => void (entries.get(name) === entry && entries.delete(name));
}

/** All the streams and feeds of one service: those that it serves, and those that it has opened. */
export class Streams {
  readonly #parts: Parts;
  readonly #slots: Slots;
  readonly #handlers: Handlers;
  readonly #feedClient: FeedClient;

  constructor(parts: Parts) {
    const scheduler = new FeedScheduler(parts);
    const limit = new FeedLimit(parts.settings.limits.maxFeeds);
    this.#parts = parts;
    this.#slots = new Slots(parts);
    this.#handlers = { streams: new Map(), feeds: new FeedServer(parts, scheduler, limit) };
    this.#feedClient = new FeedClient(parts, scheduler, limit, this.#slots);
  }

  /** How many streams, feeds and closing connections a graceful shutdown must still wait for. */
  get size(): number {
    return this.#slots.busy + this.#handlers.feeds.all.size + this.#feedClient.busy;
  }

  /**
   * Counts the open streams or feeds, whether this node or a peer has opened them. A stream whose
   * connection has closed still counts while it holds unread data.
   */
  open(kind: StreamKind): number {
    if (kind === "stream") return this.#slots.openStreams.length;
    return this.#handlers.feeds.open.length + this.#feedClient.all.size;
  }

  /**
   * Lists the streams and then the feeds that have handlers, each sorted by name. If `only` is
   * given, the list has just the entries with that name.
   */
  describe(only: string = ""): StreamDescription[] {
    const { streams, feeds } = this.#handlers;
    const namesIn = (entries: Map<string, unknown>): string[] =>
      [...entries.keys()].filter((name) => only === "" || name === only).sort();
    const openStreams = Map.groupBy(this.#slots.openStreams, ({ name }) => name);
    const openFeeds = Map.groupBy(feeds.open, ({ call }) => call.name);
    return [
      ...namesIn(streams).map((name): StreamDescription => {
        return { name, kind: "stream", open: openStreams.get(name)?.length ?? 0 };
      }),
      ...namesIn(feeds.registrations).map((name): StreamDescription => {
        const { request, item } = feeds.registrations.get(name)!.feed;
        const formats = { request: request.payloadFormat, item: item.payloadFormat };
        return { name, kind: "feed", open: openFeeds.get(name)?.length ?? 0, formats };
      }),
    ];
  }

  handleStream(name: string, handler: StreamHandler, options: StreamOptions): () => void {
    checkArguments(name, options, ["bytesPerSecond"]);
    const { bytesPerSecond } = options;
    const begin = (accepted: Accepted): StreamRun =>
      new StreamRun(this.#parts, accepted, handler, bytesPerSecond);
    return register(this.#handlers.streams, "stream", name, handler, begin);
  }

  handleFeed(
    spec: FeedDefinition,
    handler: FeedHandler<unknown, unknown>,
    options: HandleFeedOptions,
  ): () => void {
    const feed = defineFeed(spec);
    checkKeys("The options object", options, ["drain"]);
    checkOptional("drain", options.drain, "boolean");
    const entry = { feed, handler, drain: options.drain ?? false };
    return register(this.#handlers.feeds.registrations, "feed", feed.name, handler, entry);
  }

  async openStream(name: string, peer: Endpoint, options: OpenStreamOptions): Promise<PeerStream> {
    this.#parts.local.use("openStream");
    checkArguments(name, options, ["bytesPerSecond", "signal", "headers", "timeoutMs", "parent"]);
    if (options.timeoutMs !== undefined) checkDuration("timeoutMs", options.timeoutMs);
    return await openStream(this.#parts, this.#slots, name, peer, options);
  }

  /**
   * Returns a subscription that has not started yet. The arguments are checked only when it starts,
   * so that every error is thrown by the application's `for await` loop.
   */
  subscribe<Item>(
    spec: FeedDefinition<unknown, Item>,
    request: unknown,
    peer: () => Endpoint,
    options: SubscribeOptions,
  ): Subscription<Item> {
    return new FeedSubscription((listener) => {
      this.#parts.local.use("subscribe");
      checkKeys("The options object", options, ["signal", "headers", "parent"]);
      return this.#feedClient.subscribe(defineFeed(spec), request, peer(), options, listener);
    });
  }

  /**
   * Makes later subscriptions to `peer`, or to every peer if none is given, dial a new connection.
   * Feeds that are already open keep their connection.
   */
  retireFeedConnections(peer?: Endpoint): void {
    this.#feedClient.pool.retire(peer);
  }

  /** Serves a socket that a peer has dialled for a stream or feeds. Resolves when it has closed. */
  serve(handshake: Handshake): Promise<void> {
    // The listener stays open for a moment after `close`, so a socket can still arrive here.
    if (this.#parts.local.phase === "closed") return Promise.resolve(handshake.socket.close());
    return accept(this.#parts, this.#slots, this.#handlers, handshake);
  }

  /**
   * Begins a graceful shutdown. The handlers of streams see their signals abort, but their streams
   * stay open. Feeds are ended, except those that this node serves with the option `drain`, and
   * those that it has subscribed to with the option `parent`.
   */
  drain(): void {
    this.#slots.drain();
    this.#handlers.feeds.drain();
    this.#feedClient.drain();
  }

  /** Ends every stream and feed at once, as the last step of a shutdown. */
  close(): void {
    this.#feedClient.close();
    this.#slots.close();
    this.#handlers.feeds.close();
  }
}
