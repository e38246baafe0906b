import type { Endpoint } from "./endpoint.ts";
import type { Message } from "./message.ts";

/** What a handler returns when it sends its reply by other means, or none at all. */
export const noReply: unique symbol = Symbol("noReply");

/** What a handler is told besides the payload. */
export interface HandlerContext<Request = unknown, Response = unknown> {
  /** The sender. */
  readonly from: Endpoint;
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
  : Response | typeof noReply | PromiseLike<Response | typeof noReply>;
