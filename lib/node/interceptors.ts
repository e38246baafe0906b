import { checkOptional, invalid } from "../base/check.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { isDeclined, RequestFailure } from "../base/errors.ts";
import { withSource } from "../message/failure.ts";
import type { HandlerContext } from "../message/handler.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { PeerCertificate } from "../transport/transport.ts";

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

/** A stream has bytes both ways, and a feed has items one way. Each kind has names of its own. */
export type StreamKind = "stream" | "feed";

/** A stream or a feed on its way to its handler. */
export interface StreamCall {
  /** Which of the two it is. */
  readonly kind: StreamKind;
  /** Its name. */
  readonly name: string;
  /** The peer that has opened it. */
  readonly peer: Endpoint;
  /** The verified certificate of that peer, if it showed one. */
  readonly certificate?: PeerCertificate;
  /** One of the headers that it was opened with, as text. */
  header(name: string): string | undefined;
}

/** A stream or a feed that this node is about to open. */
export interface OpenCall {
  /** Which of the two it is. */
  readonly kind: StreamKind;
  /** Its name. */
  readonly name: string;
  /** The peer that has its handler. */
  readonly peer: Endpoint;
  /** Its headers, which an interceptor may change. */
  readonly headers: Map<string, string | Uint8Array>;
}

/** Told of a stream or a feed that this node opens, and may add headers. What it returns hears of the end. */
export type OpenObserver = (call: OpenCall) => (failure: unknown) => void;

/** Code that runs around every call. The one that was added first is outermost. */
export interface Interceptor {
  /** Wraps `request`, and each request of a `fanOut`. `next` sends, and may be called again. */
  request?(call: OutboundCall, next: () => Promise<unknown>): Promise<unknown>;
  /** Runs before `send`, `sendWithCallback` and `sendWriteWithCallback`, to add headers. */
  send?(call: OutboundCall): void;
  /**
   * Runs before this node opens a stream or a feed, to add headers. If it returns a promise, the
   * opening waits for that. If it throws, nothing is opened and the caller gets the error.
   */
  open?(call: OpenCall): unknown;
  /** Wraps a verb's handler. What it returns is the reply. It does not see streams or feeds. */
  handle?(call: InboundCall, next: () => Promise<unknown>): Promise<unknown>;
  /** Wraps the handler of a stream or a feed. `next` runs it once, and settles when it has ended. */
  stream?(call: StreamCall, next: () => Promise<unknown>): Promise<unknown>;
}

type Wrapper<Call> = (call: Call, next: () => Promise<unknown>) => Promise<unknown>;

/** Runs `last` inside all of `wrappers`, from `index` on. */
export function runChain<Call>(
  wrappers: readonly Wrapper<Call>[],
  call: Call,
  last: () => unknown,
  index: number = 0,
): Promise<unknown> {
  try {
    if (index === wrappers.length) return Promise.resolve(last());
    // An interceptor may call `next` and ignore its result, which must not be an unhandled rejection.
    // The first result is spared that handler if the interceptor returns it, as most do.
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
 * The error that a caller gets when an interceptor of its call to `peer` has thrown `error`. A
 * `declined` becomes an ordinary failure of that call, because the caller may be a handler that has
 * already done work, and a handler that throws `declined` says that it has done none.
 */
export function outboundHookFailure(error: unknown, peer: Endpoint): unknown {
  if (!isDeclined(error)) return error;
  const failure = new RequestFailure(error.reason, error.message, { ...error, cause: error, peer });
  return withSource(failure, "interceptor");
}

/** The interceptors of a service, sorted by kind so that a kind that is unused costs nothing. */
export class Interceptors {
  request: readonly Wrapper<OutboundCall>[] = [];
  send: readonly ((call: OutboundCall) => unknown)[] = [];
  handle: readonly Wrapper<InboundCall>[] = [];
  stream: readonly Wrapper<StreamCall>[] = [];
  open: readonly ((call: OpenCall) => unknown)[] = [];
  /** The library's own, for traces. */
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

  /** Returns a function that removes `item`. A chain that is running keeps the list that it began with. */
  append<Kind extends keyof Interceptor | "openObservers">(
    kind: Kind,
    item: Interceptors[Kind][number],
  ): () => void {
    const lists = this as Record<Kind, readonly unknown[]>;
    lists[kind] = [...lists[kind], item];
    return () => void (lists[kind] = lists[kind].filter((other) => other !== item));
  }
}
