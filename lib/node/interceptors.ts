import { checkOptional, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { HandlerContext } from "../message/handler.ts";
import type { VerbDefinition } from "../message/verb.ts";

/** A message on its way out. */
export interface OutboundCall {
  /** Its verb. */
  readonly verb: VerbDefinition;
  /** Its receiver. */
  readonly peer: Endpoint;
  /** Its payload, to look at only. It may be gone once the request has been sent. */
  readonly payload: unknown;
  /** Its headers, which an interceptor may change. */
  readonly headers: Map<string, string | Uint8Array>;
}

/** A message on its way to its handler. */
export interface InboundCall {
  /** Its verb. */
  readonly verb: VerbDefinition;
  /** Its sender. */
  readonly peer: Endpoint;
  /** Its payload. */
  readonly payload: unknown;
  /** What the handler will get, with the headers and the deadline. */
  readonly context: HandlerContext;
}

/** Code that runs around every call. The one that was added first is outermost. */
export interface Interceptor {
  /** Wraps `request`, and each request of a `fanOut`. `next` sends, and may be called again. */
  request?(call: OutboundCall, next: () => Promise<unknown>): Promise<unknown>;
  /** Runs before `send`, `sendWithCallback` and `sendWriteWithCallback`, to add headers. */
  send?(call: OutboundCall): void;
  /** Wraps a handler. What it returns is the reply. */
  handle?(call: InboundCall, next: () => Promise<unknown>): Promise<unknown>;
}

type Wrapper<Call> = (call: Call, next: () => Promise<unknown>) => Promise<unknown>;

/** Runs `last` inside all of `wrappers`. */
export function runChain<Call>(
  wrappers: readonly Wrapper<Call>[],
  call: Call,
  last: () => unknown,
): Promise<unknown> {
  const run = async (index: number): Promise<unknown> =>
    await (index === wrappers.length ? last() : wrappers[index](call, () => step(index + 1)));
  const step = (index: number): Promise<unknown> => {
    const result = run(index);
    // An interceptor may call `next` and ignore its result.
    result.catch(ignore);
    return result;
  };
  return run(0);
}

function ignore(): void {}

/** The interceptors of a service, sorted by kind so that a kind that is unused costs nothing. */
export class Interceptors {
  request: readonly Wrapper<OutboundCall>[] = [];
  send: readonly ((call: OutboundCall) => unknown)[] = [];
  handle: readonly Wrapper<InboundCall>[] = [];

  add(interceptor: Interceptor): () => void {
    const kinds = ["request", "send", "handle"] as const;
    if (!kinds.some((kind) => interceptor?.[kind])) {
      invalid("An interceptor", "an object with a request, send or handle method", interceptor);
    }
    for (const kind of kinds) {
      checkOptional(`An interceptor's ${kind}`, interceptor[kind], "function");
    }
    const request = interceptor.request?.bind(interceptor);
    const send = interceptor.send?.bind(interceptor);
    const handle = interceptor.handle?.bind(interceptor);
    if (request) this.request = [...this.request, request];
    if (send) this.send = [...this.send, send];
    if (handle) this.handle = [...this.handle, handle];
    return () => {
      this.request = this.request.filter((other) => other !== request);
      this.send = this.send.filter((other) => other !== send);
      this.handle = this.handle.filter((other) => other !== handle);
    };
  }
}
