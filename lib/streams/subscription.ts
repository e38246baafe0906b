import { EMPTY } from "../base/bytes.ts";
import { checkKeys } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import {
  codecFailureReason,
  ProtocolError,
  RequestFailure,
  RequestFailureReason,
  TooLargeError,
} from "../base/errors.ts";
import { messageOf, show } from "../base/text.ts";
import { decodeWhole } from "../codec/codecs.ts";
import { ByteReader } from "../codec/data_input.ts";
import { ByteWriter } from "../codec/data_output.ts";
import { Slab } from "../codec/slab.ts";
import type { Parts } from "../node/parts.ts";
import { Control, FRAME_CREDIT } from "./control.ts";
import {
  defineFeed,
  encodeWithin,
  FEED_WINDOW_BYTES,
  type FeedDefinition,
  MAX_REQUEST_BYTES,
  SIZE_BYTES,
  type SubscribeOptions,
} from "./feed.ts";
import { open } from "./open.ts";
import { Slot, type Slots } from "./slots.ts";
import type { LinkUser, StreamLink } from "./stream_link.ts";

/** A loop that never waits gives the event loop a turn after this long, so that pings still leave. */
const TURN_MS = 4;

/** An idle subscription keeps a buffer of up to this size. */
const MAX_KEPT_BYTES = 64 << 10;

/** The subscriber's end of a feed. Credit goes back each time that the loop has taken all it can. */
class FeedReader<Item> implements LinkUser {
  /** Whether the END has come, or the loop has left. */
  ended = false;
  readonly #parts: Parts;
  readonly #link: StreamLink;
  readonly #feed: FeedDefinition<unknown, Item>;
  readonly #input: ByteReader;
  /** The bytes that have arrived. Those before `#start` have been taken. */
  #held = new ByteWriter();
  #start = 0;
  #received = 0;
  #owed = 0;
  #wake: (() => void) | undefined;

  constructor(parts: Parts, link: StreamLink, feed: FeedDefinition<unknown, Item>) {
    this.#parts = parts;
    this.#link = link;
    this.#feed = feed;
    this.#input = new ByteReader(EMPTY, link.version, new Slab());
    link.start(this, 0);
  }

  /** Whether `take` has something to return or to throw. */
  get ready(): boolean {
    const room = this.#held.position - this.#start - SIZE_BYTES;
    if (room < 0) return false;
    const size = this.#held.view.getUint32(this.#start);
    return size <= room || size > this.#parts.settings.limits.maxMessageBytes;
  }

  take(): Item {
    const [input, { bytes, view }] = [this.#input, this.#held];
    try {
      const size = view.getUint32(this.#start);
      if (size > this.#parts.settings.limits.maxMessageBytes) {
        throw new TooLargeError("it is larger than limits.maxMessageBytes");
      }
      input.bytes = bytes;
      input.view = view;
      input.position = this.#start + SIZE_BYTES;
      input.end = this.#start = input.position + size;
      return decodeWhole(this.#feed.item, input);
    } catch (cause) {
      const { peer, title } = this.#link;
      this.#parts.events.report("codec", cause, peer, this.#feed.name);
      const message = `${title} with ${peer} has an item that cannot be read: ${messageOf(cause)}`;
      throw new RequestFailure(codecFailureReason(cause), message, { peer, cause });
    }
  }

  /** Waits for more bytes. Returns false at the end, and throws if the feed was cut. */
  async more(): Promise<boolean> {
    const [link, held] = [this.#link, this.#held];
    const left = held.bytes.subarray(this.#start, held.position);
    if (this.ended && left.length === 0) return false;
    if (this.ended) {
      const message = `${link.title} with ${link.peer} ended in the middle of an item`;
      throw new RequestFailure(RequestFailureReason.SERIALIZATION, message, { peer: link.peer });
    }
    if (link.failure !== undefined) throw link.failure;
    if (this.#start > 0) {
      if (held.bytes.length > MAX_KEPT_BYTES) this.#held = new ByteWriter();
      this.#held.position = this.#start = 0;
      this.#held.writeBytes(left);
      this.#input.open(EMPTY);
    }
    if (this.#owed >= FEED_WINDOW_BYTES / 4) {
      link.control(Control.CREDIT, this.#owed);
      this.#owed = 0;
    }
    await new Promise<void>((resolve) => this.#wake = resolve);
    return true;
  }

  /** Tells the handler that no more is wanted. */
  leave(): void {
    this.#link.end(Control.CANCEL);
    this.ended = true;
    this.#wake?.();
  }

  onData(payload: Uint8Array): void {
    if (this.ended) return;
    if ((this.#owed += payload.length + FRAME_CREDIT) > FEED_WINDOW_BYTES) {
      throw new ProtocolError("the peer sent more than it was given room for");
    }
    this.#received += payload.length;
    this.#held.writeBytes(payload);
    this.#wake?.();
  }

  onControl(kind: Control, count: number): void {
    if (kind !== Control.END || this.ended || this.#link.failure !== undefined) return;
    if (count !== this.#received) {
      throw new ProtocolError(`${this.#received} of ${count} bytes arrived`);
    }
    this.#link.end(Control.BYE);
    this.leave();
  }

  onFailure(): void {
    this.#wake?.();
  }
}

/** The items of a feed. The first `next` checks the arguments and dials, so every error comes from the loop. */
export function subscribe<Item>(
  parts: Parts,
  slots: Slots,
  spec: FeedDefinition<unknown, Item>,
  request: unknown,
  peer: () => Endpoint,
  options: SubscribeOptions,
): AsyncIterableIterator<Item> {
  const { clock, timers, local } = parts;
  let slot: Slot | undefined;
  let reader: FeedReader<Item> | undefined;
  let left = false;
  async function* items(): AsyncGenerator<Item> {
    try {
      local.use("subscribe");
      checkKeys("The options object", options, ["signal", "headers"]);
      const [feed, { signal, headers }] = [defineFeed(spec), options];
      const source = await open(parts, slots, slot = new Slot(parts, peer(), "outbound"), {
        kind: "feed",
        name: feed.name,
        signal,
        headers,
        request: requestEncoder(parts, feed, request, slot.peer),
        start: (link) => reader = new FeedReader(parts, link, feed),
      });
      for (let turnAt = timers.recent(); !left; signal?.throwIfAborted()) {
        if (source.ready && timers.recent() - turnAt < TURN_MS) yield source.take();
        else {
          if (source.ready) await clock.nextTurn();
          else if (!await source.more()) return;
          turnAt = timers.recent();
        }
      }
    } catch (error) {
      if (!left) throw error;
    } finally {
      reader?.leave();
    }
  }
  const subscription = leavable(items(), () => {
    left = true;
    if (reader !== undefined) reader.leave();
    else slot?.close(RequestFailureReason.CLOSED, "the subscriber has left");
  });
  return Object.defineProperty(subscription, "unsent", { get: () => slot?.link === undefined });
}

/** Whether a subscription's request has not been written yet, so that no handler can have seen it. */
export function isUnsent(subscription: AsyncIterable<unknown>): boolean {
  return Reflect.get(subscription, "unsent") === true;
}

/** Has `return` call `leave` first. A generator's own would wait for a pending `next`, on an idle feed for ever. */
export function leavable<T>(items: AsyncGenerator<T>, leave: () => unknown): AsyncGenerator<T> {
  const finish = items.return.bind(items);
  items.return = (value): Promise<IteratorResult<T>> => (leave(), finish(value));
  return items;
}

/** Encodes the request now, and again for an older peer only if its codec asks for the version. */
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
