// A feed's definition, and the format of its data: each item is a 32-bit size, then what its codec wrote.

import { types } from "node:util";
import { checkKeys, checkMethods, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { TooLargeError } from "../base/errors.ts";
import type { Codec, Unpooled } from "../codec/codecs.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import { MAX_VINT_SIZE } from "../codec/vint.ts";
import type { HeadersLike } from "../message/message.ts";
import type { PeerCertificate } from "../transport/transport.ts";

/** A typed series of replies. Both nodes need the same name and the same codecs. */
export interface FeedDefinition<Request = unknown, Item = unknown> {
  /** Names it on the wire, and in errors and traces. Streams have names of their own. */
  readonly name: string;
  /** The codec of what a subscriber asks for. */
  readonly request: Codec<Request>;
  /** The codec of each reply. */
  readonly item: Codec<Item>;
}

/** What a feed's handler is told besides the request. */
export interface FeedContext {
  /** The subscriber. */
  readonly from: Endpoint;
  /** The subscriber's verified certificate, if it showed one. */
  readonly certificate?: PeerCertificate;
  /** Aborts when the feed has ended, as it does when the subscriber leaves or a shutdown cuts it. */
  readonly signal: AbortSignal;
  /** A header's value as text. */
  header(name: string): string | undefined;
}

/** Serves one subscriber. It is usually an async generator. */
export type FeedHandler<Request, Item> = (
  request: Request,
  context: FeedContext,
) => AsyncIterable<Item | Unpooled<Item>> | PromiseLike<AsyncIterable<Item | Unpooled<Item>>>;

/** What `subscribe` takes besides the feed, the request and the peer. */
export interface SubscribeOptions {
  /** Ends the feed. The loop then throws the signal's reason. */
  signal?: AbortSignal;
  /** Headers for the handler. */
  headers?: HeadersLike;
  /**
   * The context of the handler that subscribes. A graceful shutdown then lets the subscription
   * open and run while it finishes that handler. No deadline or abort is passed on.
   */
  parent?: { header(name: string): string | undefined };
}

/** What `handleFeed` takes besides the feed and its handler. */
export interface HandleFeedOptions {
  /** Whether a graceful shutdown lets the feed finish within its grace period. Default: false. */
  drain?: boolean;
}

/** How much a feed's handler may be ahead of its subscriber. */
export const FEED_WINDOW_BYTES = 128 << 10;

/** The most that a request takes. It travels in the first frame. */
export const MAX_REQUEST_BYTES = 64 << 10;

/** The bytes before each item, for its size. */
export const SIZE_BYTES = 4;

/**
 * Defines a feed.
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

/** Throws unless `name` will do for a stream or a feed. */
export function checkName(kind: string, name: string): void {
  if (typeof name !== "string" || name === "" || name.length > 256) {
    invalid(`A ${kind}'s name`, "a string of 1 to 256 characters", name);
  }
}

/** Appends a request or an item of at most `limit` bytes to `out`. */
export function encodeWithin<T>(codec: Codec<T>, value: T, out: ByteWriter, limit: number): void {
  const end = out.position + limit;
  // A write may claim a few bytes more than it uses.
  out.limit = end + MAX_VINT_SIZE;
  const result: unknown = codec.encode(value, out);
  if (types.isPromise(result)) {
    result.catch(() => {});
    throw new TypeError("A codec's encode must be synchronous");
  }
  if (out.position > end) throw new TooLargeError("it is larger than limits.maxMessageBytes");
}
