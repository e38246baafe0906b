import { checkDuration, checkInteger, checkKeys, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import { show } from "../base/text.ts";
import type { Handshake } from "../connect/admission.ts";
import type { HeadersLike } from "../message/message.ts";
import type { StreamKind } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import { accept, type Accepted, type HandlerRun, type Handlers } from "./accept.ts";
import { ByteStream, type PeerStream } from "./byte_stream.ts";
import {
  checkName,
  defineFeed,
  type FeedDefinition,
  type FeedHandler,
  type SubscribeOptions,
} from "./feed.ts";
import { FeedRun } from "./feed_handler.ts";
import { open } from "./open.ts";
import { Slot, Slots } from "./slots.ts";
import { type StreamHandler, StreamRun } from "./stream_handler.ts";
import type { StreamLink } from "./stream_link.ts";
import { subscribe } from "./subscription.ts";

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
}

/** A stream or a feed that has a handler. */
export interface StreamDescription {
  readonly name: string;
  readonly kind: StreamKind;
  /** How many of it are open. */
  readonly open: number;
}

function checkArguments(name: string, options: StreamOptions, keys: readonly string[]): void {
  checkName("stream", name);
  checkKeys("The options object", options, keys);
  if (options.bytesPerSecond !== undefined) {
    checkInteger("bytesPerSecond", options.bytesPerSecond, 1);
  }
}

/** The streams and feeds of a service. */
export class Streams {
  readonly #parts: Parts;
  readonly #handlers: Handlers = { stream: new Map(), feed: new Map() };
  readonly #slots: Slots;

  constructor(parts: Parts) {
    this.#parts = parts;
    this.#slots = new Slots(parts);
  }

  /** How many are under way. */
  get size(): number {
    return this.#slots.all.size;
  }

  /** How many of a kind are connected, or hold data that has not been read. */
  open(kind: StreamKind): number {
    return this.#slots.open(kind).length;
  }

  describe(): StreamDescription[] {
    return (["stream", "feed"] as const).flatMap((kind) => {
      const open = Map.groupBy(this.#slots.open(kind), ({ name }) => name);
      const names = [...this.#handlers[kind].keys()].sort();
      return names.map((name) => ({ name, kind, open: open.get(name)?.length ?? 0 }));
    });
  }

  handleStream(name: string, handler: StreamHandler, options: StreamOptions): () => void {
    checkArguments(name, options, ["bytesPerSecond"]);
    const { bytesPerSecond } = options;
    const begin = (accepted: Accepted): HandlerRun =>
      new StreamRun(this.#parts, accepted, handler, bytesPerSecond);
    return this.#register("stream", name, handler, begin);
  }

  handleFeed(spec: FeedDefinition, handler: FeedHandler<unknown, unknown>): () => void {
    const feed = defineFeed(spec);
    const begin = (accepted: Accepted): HandlerRun =>
      new FeedRun(this.#parts, accepted, feed, handler);
    return this.#register("feed", feed.name, handler, begin);
  }

  async openStream(name: string, peer: Endpoint, options: OpenStreamOptions): Promise<PeerStream> {
    const parts = this.#parts;
    parts.local.use("openStream");
    checkArguments(name, options, ["bytesPerSecond", "signal", "headers", "timeoutMs"]);
    const { bytesPerSecond, ...rest } = options;
    if (rest.timeoutMs !== undefined) checkDuration("timeoutMs", rest.timeoutMs);
    const start = (link: StreamLink): ByteStream => {
      const stream = new ByteStream(parts, link, bytesPerSecond);
      stream.onOwnCancel = (): void => this.#closeIfUnused(link, stream);
      return stream;
    };
    const slot = new Slot(parts, peer, "outbound");
    return (await open(parts, this.#slots, slot, { ...rest, kind: "stream", name, start })).ends;
  }

  /** `peer` checks the address, so that every error comes from the loop. */
  subscribe<Item>(
    spec: FeedDefinition<unknown, Item>,
    request: unknown,
    peer: () => Endpoint,
    options: SubscribeOptions,
  ): AsyncIterableIterator<Item> {
    return subscribe(this.#parts, this.#slots, spec, request, peer, options);
  }

  /** Serves an accepted socket. It resolves when the connection has ended. */
  serve(handshake: Handshake): Promise<void> {
    // The listener outlasts `close` by a moment.
    if (this.#parts.local.phase === "closed") return Promise.resolve(handshake.socket.close());
    return accept(this.#parts, this.#slots, this.#handlers, handshake);
  }

  /** Tells the handlers that a shutdown has begun, and ends the feeds. */
  drain(): void {
    this.#slots.drain();
  }

  close(): void {
    this.#slots.close();
  }

  #register(
    kind: StreamKind,
    name: string,
    handler: unknown,
    begin: (accepted: Accepted) => HandlerRun,
  ): () => void {
    const handlers = this.#handlers[kind];
    if (typeof handler !== "function") invalid("The handler", "a function", handler);
    if (handlers.has(name)) throw new Error(`The ${kind} ${show(name)} has a handler already`);
    handlers.set(name, begin);
    return () => void (handlers.get(name) === begin && handlers.delete(name));
  }

  /** An opener that has stopped reading, and then leaves `writable` untouched, has left. */
  #closeIfUnused(link: StreamLink, { sender }: ByteStream): void {
    const { timers, settings: { timeouts } } = this.#parts;
    const timer = timers.after(timeouts.transferMs, () => {
      if (sender.written > 0 || sender.writable.locked) return;
      link.close(RequestFailureReason.CLOSED, "it was cancelled, and nothing was written");
    });
    link.closed.then(() => timers.cancel(timer));
  }
}
