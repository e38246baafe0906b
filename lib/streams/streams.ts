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
  /** The most that this end writes in a second. Default: no limit. */
  bytesPerSecond?: number;
}

/** What `openStream` takes besides the name and the peer. */
export interface OpenStreamOptions extends StreamOptions {
  /** Aborts the opening, or the open stream. */
  signal?: AbortSignal;
  /** Headers for the handler. */
  headers?: HeadersLike;
  /** How long the opening may take. It has no effect on the open stream. Default: that of a dial. */
  timeoutMs?: number;
  /**
   * The context of the handler that opens the stream. A graceful shutdown then lets it open while it
   * finishes that handler. No deadline or abort is passed on.
   */
  parent?: { header(name: string): string | undefined };
}

/** A stream or a feed that has a handler. */
export interface StreamDescription {
  readonly name: string;
  readonly kind: StreamKind;
  /** How many of it are open. */
  readonly open: number;
  /** Of a feed: the formats of its codecs, as far as they say. */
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

/** The streams and feeds of a service. */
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

  /** How much is under way that a shutdown waits for. */
  get size(): number {
    return this.#slots.busy + this.#handlers.feeds.all.size + this.#feedClient.busy;
  }

  /** How many of a kind are connected, or hold data that has not been read. */
  open(kind: StreamKind): number {
    if (kind === "stream") return this.#slots.openStreams.length;
    return this.#handlers.feeds.open.length + this.#feedClient.all.size;
  }

  /** The streams and the feeds that have handlers, each sorted by name. With `only`, those of that name. */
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

  /** The arguments are checked when the subscription starts, so that every error comes from the loop. */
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

  /** Makes later subscriptions to a peer, or to any, dial anew. Open feeds keep their connection. */
  retireFeedConnections(peer?: Endpoint): void {
    this.#feedClient.pool.retire(peer);
  }

  /** Serves an accepted socket. It resolves when the connection has ended. */
  serve(handshake: Handshake): Promise<void> {
    // The listener outlasts `close` by a moment.
    if (this.#parts.local.phase === "closed") return Promise.resolve(handshake.socket.close());
    return accept(this.#parts, this.#slots, this.#handlers, handshake);
  }

  /** Tells the handlers that a shutdown has begun, and ends the feeds that may not finish. */
  drain(): void {
    this.#slots.drain();
    this.#handlers.feeds.drain();
    this.#feedClient.drain();
  }

  close(): void {
    this.#feedClient.close();
    this.#slots.close();
    this.#handlers.feeds.close();
  }
}
