import { sharedSymbol } from "../base/brand.ts";
import { checkInteger, checkKeys, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { PeerCertificate } from "../base/peer_certificate.ts";
import type { Unpooled } from "../codec/codecs.ts";
import type { Message } from "./message.ts";

/**
 * The type of {@link noReply}. The value is really a symbol, but TypeScript would widen a unique
 * symbol type to `symbol` in the result of an async function.
 */
export interface NoReply {
  /** Distinguishes this type from every payload type. It exists only at compile time. */
  readonly [Symbol.toStringTag]: "noReply";
}

/**
 * A handler returns this value to suppress the automatic reply. Use it to send no reply, or to send
 * one later with `message.responseWith` and `service.send`.
 */
export const noReply: NoReply = sharedSymbol("noReply") as unknown as NoReply;

/**
 * The second argument of a handler, which describes the message being handled. Pass it as the
 * `parent` option of the calls that the handler makes.
 */
export interface HandlerContext<Request = unknown, Response = unknown> {
  /** The endpoint of the node that sent the message. */
  readonly from: Endpoint;
  /** The sender's verified TLS certificate, if it presented one. */
  readonly certificate?: PeerCertificate;
  /** The whole message, with its id, flags, parameters and headers. */
  readonly message: Message<Request, Response>;
  /**
   * Aborts if the handler is still running when the deadline passes, when the caller aborts the
   * request, or when a shutdown stops waiting for handlers.
   */
  readonly signal: AbortSignal;
  /** The milliseconds that remain until the message's deadline. It is never negative. */
  readonly timeLeftMs: number;
  /**
   * Returns a header's value decoded as UTF-8, or `undefined` if the message has no such header.
   */
  header(name: string): string | undefined;
}

/**
 * A function that handles the messages of one verb. Its result, or the value that its promise
 * resolves to, is sent as the reply. For a one-way verb, the result is awaited and then ignored.
 */
export type Handler<Request, Response> = (
  payload: Request,
  context: HandlerContext<Request, Response>,
) => [Response] extends [never] ? unknown
  : Response | Unpooled<Response> | NoReply | PromiseLike<Response | Unpooled<Response> | NoReply>;

/** The options of `MessagingService.handle`. */
export interface HandleOptions {
  /**
   * The maximum number of this verb's handlers that run at once. Further messages of the verb wait,
   * without blocking other verbs. `Infinity` means no limit. Default: no limit at first, but the
   * node may set one by itself if the verb becomes so overloaded that its requests time out.
   */
  concurrency?: number;
}

/** Checks the options of `handle`, and returns their `concurrency`. */
export function concurrencyOf(options: HandleOptions): number | undefined {
  checkKeys("The options object", options, ["concurrency"]);
  const { concurrency } = options;
  if (concurrency === undefined || concurrency === Infinity) return concurrency;
  return checkInteger("concurrency", concurrency, 1);
}

/**
 * Throws unless `parent` is `undefined`, or is the context of a verb's, a stream's or a feed's
 * handler.
 */
export function checkParent(parent: { header(name: string): unknown } | undefined): void {
  if (parent !== undefined && typeof parent?.header !== "function") {
    invalid("parent", "a handler's context", parent);
  }
}

/** Whether a handler's result is a promise or another thenable, and so must be awaited. */
export function isThenable(result: unknown): result is PromiseLike<unknown> {
  return typeof (result as PromiseLike<unknown> | undefined)?.then === "function";
}
