// The public types of feeds, and the limits that both ends of a feed share. On the wire, a feed's
// data is a series of items. Each item is a 32-bit size followed by the bytes that its codec wrote.

import { types } from "node:util";
import { checkKeys, checkMethods, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { TooLargeError } from "../base/errors.ts";
import type { Codec, Unpooled } from "../codec/codecs.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import { MAX_VINT_SIZE } from "../codec/vint.ts";
import type { HeadersLike } from "../message/message.ts";
import type { PeerCertificate } from "../transport/transport.ts";

/**
 * Describes a feed: one request that is answered with a typed series of items. The subscriber and
 * the node that serves the feed need the same name and the same codecs.
 */
export interface FeedDefinition<Request = unknown, Item = unknown> {
  /** Identifies the feed on the wire, in errors and in traces. A stream may have the same name. */
  readonly name: string;
  /** The codec of what a subscriber asks for. */
  readonly request: Codec<Request>;
  /** The codec of each item. */
  readonly item: Codec<Item>;
}

/** The second argument of a feed's handler, which describes the subscription. */
export interface FeedContext {
  /** The subscriber. */
  readonly from: Endpoint;
  /** The subscriber's verified TLS certificate, if it presented one. */
  readonly certificate?: PeerCertificate;
  /**
   * Aborts when the feed has ended, for example because the subscriber has left or a shutdown has
   * cut the feed.
   */
  readonly signal: AbortSignal;
  /** Returns the value of one of the subscriber's headers, as text. */
  header(name: string): string | undefined;
}

/** Serves one subscriber. It is usually an async generator. */
export type FeedHandler<Request, Item> = (
  request: Request,
  context: FeedContext,
) => AsyncIterable<Item | Unpooled<Item>> | PromiseLike<AsyncIterable<Item | Unpooled<Item>>>;

/** What `subscribe` takes besides the feed, the request and the peer. */
export interface SubscribeOptions {
  /** Ends the feed when it aborts. The `for await` loop then throws the signal's reason. */
  signal?: AbortSignal;
  /** Headers for the handler. */
  headers?: HeadersLike;
  /**
   * The context of the handler that subscribes. With a parent, the subscription may still open and
   * run while a graceful shutdown waits for that handler. The parent's deadline and abort signal do
   * not apply to the subscription.
   */
  parent?: { header(name: string): string | undefined };
}

/** What `handleFeed` takes besides the feed and its handler. */
export interface HandleFeedOptions {
  /** Whether a graceful shutdown lets the feed finish within its grace period. Default: false. */
  drain?: boolean;
}

/**
 * A feed's flow-control window: the most bytes that may have been sent and not yet consumed by the
 * subscriber. It is part of the protocol, so both ends must use the same value.
 */
export const FEED_WINDOW_BYTES = 128 << 10;

/** The largest encoded request. The request is part of the SUBSCRIBE, which must fit one frame. */
export const MAX_REQUEST_BYTES = 64 << 10;

/** The length of the size field that precedes each item. */
export const SIZE_BYTES = 4;

/**
 * Checks the definition of a feed, and returns a frozen copy for `handleFeed` and `subscribe`.
 *
 * ```ts
 * import { defineFeed, json, text } from "@internode/messaging";
 *
 * const Tail = defineFeed({ name: "TAIL", request: json<{ from: number }>(), item: text });
 * ```
 */
export function defineFeed<Request, Item>(
  spec: FeedDefinition<Request, Item>,
): FeedDefinition<Request, Item> {
  checkKeys("A feed", spec, ["name", "request", "item"]);
  const { name, request, item } = spec;
  checkName("feed", name);
  checkMethods("A feed's request", request, ["encode", "decode"]);
  checkMethods("A feed's item", item, ["encode", "decode"]);
  return Object.freeze({ name, request, item });
}

/** Throws unless `name` is a valid name for a stream or a feed. */
export function checkName(kind: string, name: string): void {
  if (typeof name !== "string" || name === "" || name.length > 256) {
    invalid(`A ${kind}'s name`, "a string of 1 to 256 characters", name);
  }
}

/** Appends an encoded request or item to `out`. Throws if it takes more than `limit` bytes. */
export function encodeWithin<T>(codec: Codec<T>, value: T, out: ByteWriter, limit: number): void {
  const end = out.position + limit;
  // The writer may reserve room for a whole variable-length integer and then use less. So its own
  // limit is a little higher, and the exact limit is checked below.
  out.limit = end + MAX_VINT_SIZE;
  const result: unknown = codec.encode(value, out);
  if (types.isPromise(result)) {
    result.catch(() => {});
    throw new TypeError("A codec's encode must be synchronous");
  }
  if (out.position > end) throw new TooLargeError("it is larger than limits.maxMessageBytes");
}
