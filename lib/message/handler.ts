import { sharedSymbol } from "../base/brand.ts";
import { checkInteger, checkKeys, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { PeerCertificate } from "../base/peer_certificate.ts";
import type { Unpooled } from "../codec/codecs.ts";
import type { Message } from "./message.ts";

/** The type of {@link noReply}. That is a symbol, whose own type an async function's result would lose. */
export interface NoReply {
  /** Tells it from any payload. */
  readonly [Symbol.toStringTag]: "noReply";
}

/** What a handler returns when it sends its reply by other means, or none at all. */
export const noReply: NoReply = sharedSymbol("noReply") as unknown as NoReply;

/** What a handler is told besides the payload. */
export interface HandlerContext<Request = unknown, Response = unknown> {
  /** The sender. */
  readonly from: Endpoint;
  /** The sender's verified certificate, if it showed one. */
  readonly certificate?: PeerCertificate;
  /** The whole message. */
  readonly message: Message<Request, Response>;
  /** Aborts at the message's deadline or at shutdown, if the handler is still running. */
  readonly signal: AbortSignal;
  /** The milliseconds until the deadline; never less than 0. */
  readonly timeLeftMs: number;
  /** A header's value as text. */
  header(name: string): string | undefined;
}

/** Answers one verb. The result of a one-way verb's handler is awaited and then ignored. */
export type Handler<Request, Response> = (
  payload: Request,
  context: HandlerContext<Request, Response>,
) => [Response] extends [never] ? unknown
  : Response | Unpooled<Response> | NoReply | PromiseLike<Response | Unpooled<Response> | NoReply>;

/** How a verb's handler is run. */
export interface HandleOptions {
  /**
   * The most handlers of this verb that run at once. Other messages of the verb wait, and hold no
   * other verb up. `Infinity` sets no limit. Default: no limit until the node learns one.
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

/** Throws unless `parent` is left out or is the context of a handler, of any kind. */
export function checkParent(parent: { header(name: string): unknown } | undefined): void {
  if (parent !== undefined && typeof parent?.header !== "function") {
    invalid("parent", "a handler's context", parent);
  }
}

/** Whether a handler's result has yet to be awaited. */
export function isThenable(result: unknown): result is PromiseLike<unknown> {
  return typeof (result as PromiseLike<unknown> | undefined)?.then === "function";
}
