import { checkOptional, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { isDeclined, RequestFailure } from "../base/errors.ts";
import { withSource } from "../message/failure.ts";
import type { HandlerContext } from "../message/handler.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { PeerCertificate } from "../transport/transport.ts";

/** An outgoing message, as `request` and `send` interceptors see it. */
export interface OutboundCall {
  /** The message's verb. */
  readonly verb: VerbDefinition;
  /** The peer that the message is being sent to. */
  readonly peer: Endpoint;
  /**
   * The payload. Changing it is not supported. It may become `undefined` after the request has been
   * sent, to free memory.
   */
  readonly payload: unknown;
  /** The headers that will be sent. An interceptor may add, change or delete entries. */
  readonly headers: Map<string, string | Uint8Array>;
}

/** A received message, as a `handle` interceptor sees it. */
export interface InboundCall {
  /** The message's verb. */
  readonly verb: VerbDefinition;
  /** The peer that sent the message. */
  readonly peer: Endpoint;
  /** The decoded payload. */
  readonly payload: unknown;
  /** The context that the handler will receive, which gives the headers and the deadline. */
  readonly context: HandlerContext;
}

/**
 * A `"stream"` carries bytes in both directions. A `"feed"` carries items from its handler to a
 * subscriber. A stream and a feed may have the same name without conflict.
 */
export type StreamKind = "stream" | "feed";

/** A stream or a feed that a peer has opened, as a `stream` interceptor sees it. */
export interface StreamCall {
  /** Whether this is a stream or a feed. */
  readonly kind: StreamKind;
  /** The name of the stream or the feed, which selects its handler. */
  readonly name: string;
  /** The peer that opened it. */
  readonly peer: Endpoint;
  /** The peer's verified TLS certificate, if it presented one. */
  readonly certificate?: PeerCertificate;
  /** Returns the value of a header that the peer sent when opening, decoded as UTF-8. */
  header(name: string): string | undefined;
}

/** A stream or a feed that this node is about to open, as an `open` interceptor sees it. */
export interface OpenCall {
  /** Whether this is a stream or a feed. */
  readonly kind: StreamKind;
  /** The name of the stream or the feed, which selects the peer's handler. */
  readonly name: string;
  /** The peer that will handle it. */
  readonly peer: Endpoint;
  /** The headers that will be sent. An interceptor may add, change or delete entries. */
  readonly headers: Map<string, string | Uint8Array>;
}

/**
 * An internal hook for tracing. It is called when this node opens a stream or a feed, and may add
 * headers. The function that it returns is called when the stream or feed ends, with the failure if
 * there was one.
 */
export type OpenObserver = (call: OpenCall) => (failure: unknown) => void;

/**
 * Middleware that runs around calls, for `MessagingService.intercept`. It needs at least one of
 * these methods. The interceptor that was added first is the outermost.
 */
export interface Interceptor {
  /**
   * Wraps `request`, and each request of a `fanOut`. `next` sends the request and resolves to its
   * reply; call it again to retry. The value that this method resolves to is what the caller gets.
   */
  request?(call: OutboundCall, next: () => Promise<unknown>): Promise<unknown>;
  /**
   * Runs before a message is sent by `send`, `notify`, `broadcast`, `sendWithCallback` or
   * `sendWriteWithCallback`, and may change its headers. It does not run for replies.
   */
  send?(call: OutboundCall): void;
  /**
   * Runs before this node opens a stream or a feed, and may change the headers. If it returns a
   * promise, opening waits for that promise. If it throws, nothing is opened and the caller gets
   * the error.
   */
  open?(call: OpenCall): unknown;
  /**
   * Wraps the handler of a verb. `next` runs the handler, and the value that this method resolves
   * to is sent as the reply. It does not run for streams or feeds.
   */
  handle?(call: InboundCall, next: () => Promise<unknown>): Promise<unknown>;
  /**
   * Wraps the handler of a stream or a feed. `next` runs the handler, at most once, and settles
   * when the handler has ended.
   */
  stream?(call: StreamCall, next: () => Promise<unknown>): Promise<unknown>;
}

type Wrapper<Call> = (call: Call, next: () => Promise<unknown>) => Promise<unknown>;

/**
 * Runs the interceptors in `wrappers` from `index` on, each inside the one before it, with `last`
 * innermost. A synchronous exception becomes a rejection.
 */
export function runChain<Call>(
  wrappers: readonly Wrapper<Call>[],
  call: Call,
  last: () => unknown,
  index: number = 0,
): Promise<unknown> {
  try {
    if (index === wrappers.length) return Promise.resolve(last());
    // An interceptor may call `next` and ignore the promise, which must not cause an unhandled
    // rejection. So each such promise gets an empty `catch`. As an optimisation, the `catch` is
    // skipped in the usual case where the interceptor returns the first promise itself.
    let first: Promise<unknown> | undefined;
    let returned: unknown;
    let running = true;
    try {
      returned = wrappers[index](call, () => {
        const result = runChain(wrappers, call, last, index + 1);
        if (running && first === undefined) first = result;
        else result.catch(ignore);
        return result;
      });
    } finally {
      running = false;
      if (first !== returned) first?.catch(ignore);
    }
    return Promise.resolve(returned);
  } catch (error) {
    return Promise.reject(error);
  }
}

function ignore(): void {}

/**
 * Returns the error that the caller gets when an outbound interceptor of its call to `peer` has
 * thrown `error`.
 *
 * A failure from `RequestFailure.declined` is converted to an ordinary failure, because the caller
 * may itself be a handler that has already done some work. If the declined failure propagated out
 * of that handler, it would falsely declare that the handler had done nothing.
 */
export function outboundHookFailure(error: unknown, peer: Endpoint): unknown {
  if (!isDeclined(error)) return error;
  const failure = new RequestFailure(error.reason, error.message, { ...error, cause: error, peer });
  return withSource(failure, "interceptor");
}

/**
 * The interceptors of a service. Each method has its own list, so that a kind of call which has no
 * interceptors pays nothing for the others.
 */
export class Interceptors {
  request: readonly Wrapper<OutboundCall>[] = [];
  send: readonly ((call: OutboundCall) => unknown)[] = [];
  handle: readonly Wrapper<InboundCall>[] = [];
  stream: readonly Wrapper<StreamCall>[] = [];
  open: readonly ((call: OpenCall) => unknown)[] = [];
  /** The library's own observers, which tracing uses. */
  openObservers: readonly OpenObserver[] = [];

  add(interceptor: Interceptor): () => void {
    const kinds = ["request", "send", "open", "handle", "stream"] as const;
    if (!kinds.some((kind) => interceptor?.[kind])) {
      const rule = "an object with a request, send, open, handle or stream method";
      invalid("An interceptor", rule, interceptor);
    }
    for (const kind of kinds) {
      checkOptional(`An interceptor's ${kind}`, interceptor[kind], "function");
    }
    const removals = kinds.filter((kind) => interceptor[kind])
      .map((kind) => this.append(kind, interceptor[kind]!.bind(interceptor)));
    return () => removals.forEach((remove) => remove());
  }

  /**
   * Adds `item` to one list, and returns a function that removes it. The list is replaced and not
   * modified, so a call that is under way keeps the interceptors that it started with.
   */
  append<Kind extends keyof Interceptor | "openObservers">(
    kind: Kind,
    item: Interceptors[Kind][number],
  ): () => void {
    const lists = this as Record<Kind, readonly unknown[]>;
    lists[kind] = [...lists[kind], item];
    return () => void (lists[kind] = lists[kind].filter((other) => other !== item));
  }
}
