import { isSignal } from "../base/brand.ts";
import { isPending } from "../base/callbacks.ts";
import { checkDuration, checkOptional, invalid } from "../base/check.ts";
import { CONNECTION_TYPES, connectionName, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { SignalWatch } from "../base/signals.ts";
import type { HandlerContext } from "../message/handler.ts";
import { copyHeaders, type HeadersLike } from "../message/message.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { Uses } from "../node/parts.ts";
import type { PendingRequest } from "../node/pending.ts";
import { usualConnection } from "../outbound/outbound_message.ts";

/** The options of `MessagingService.request`. */
export interface RequestOptions {
  /** How long to wait for the reply, in milliseconds. Default: the verb's timeout. */
  timeoutMs?: number;
  /**
   * Aborts the request, which then rejects with the signal's reason. A message that has not started
   * to run is dropped. If its handler is already running, the handler's `signal` aborts.
   */
  signal?: AbortSignal;
  /**
   * The connection to send on. Default: the large connection for a message of over 65,515 bytes,
   * the urgent connection for an urgent verb, and otherwise the small connection. An ordered verb
   * never uses the large connection, because its messages could then overtake each other.
   */
  connection?: ConnectionType;
  /** Metadata to send with the message. Interceptors and the peer's handler can read it. */
  headers?: HeadersLike;
  /**
   * Whether to reject at once with `NODE_DOWN` if the peer is known to be unreachable. Default: the
   * service's `failFast` option.
   */
  failFast?: boolean;
  /**
   * The context of the handler that makes this request. The request then ends no later than the
   * handler's deadline, and is aborted when the handler is. A graceful shutdown still lets such a
   * request be sent.
   */
  parent?: { readonly timeLeftMs: number };
}

/** The options of `MessagingService.notify` and `MessagingService.broadcast`. */
export interface NotifyOptions extends Pick<RequestOptions, "connection" | "headers"> {
  /**
   * The milliseconds until the message expires. It is dropped if its handler has not started by
   * then. Default: the verb's timeout.
   */
  timeoutMs?: number;
  /**
   * The context of the handler that sends this message. With it, the message can still be sent
   * during a graceful shutdown. Unlike a request, the message does not inherit the handler's
   * deadline or its abort.
   */
  parent?: { header(name: string): string | undefined };
}

/** The keys of {@link RequestOptions}, for rejecting unknown options. */
export const REQUEST_OPTIONS: readonly string[] = [
  "timeoutMs",
  "signal",
  "connection",
  "headers",
  "parent",
  "failFast",
];

/**
 * One call of the application to one peer, with its options validated. Interceptors may send it
 * several times; each send is an "attempt", with its own `PendingRequest`.
 */
export class Call {
  readonly verb: VerbDefinition;
  readonly peer: Endpoint;
  readonly timeoutMs: number;
  readonly connection: ConnectionType | undefined;
  /** A copy of the caller's headers, which interceptors may change. */
  readonly headers: Map<string, string | Uint8Array> | undefined;
  readonly signal: AbortSignal | undefined;
  /** The abort signal of the handler that made this call, if the call has the `parent` option. */
  readonly parentSignal: AbortSignal | undefined;
  readonly failFast: boolean | undefined;
  /**
   * Whether the call may still be sent during a graceful shutdown, because it belongs to work that
   * began earlier. That is true of a call that a handler makes with the `parent` option. It is
   * also true of a call that was made before the shutdown began, since an interceptor or a peer
   * group may send its attempts later.
   */
  allowedInShutdown: boolean;
  /**
   * Whether the application awaits the attempt's promise directly, with no `PeerGroup`, fan-out or
   * interceptor in between. If so, the attempt itself attaches the caller's stack trace to a
   * failure.
   */
  direct = false;
  /** The most recent attempt. */
  attempt: PendingRequest | undefined = undefined;
  /** The earlier attempts that may have run or are still pending. */
  #earlier: PendingRequest[] | undefined = undefined;

  constructor(verb: VerbDefinition, peer: Endpoint, options: RequestOptions) {
    const { timeoutMs, signal, connection, headers, parent, failFast } = options;
    if (signal !== undefined && !isSignal(signal)) {
      invalid("signal", "an AbortSignal", signal);
    }
    if (failFast !== undefined) checkOptional("failFast", failFast, "boolean");
    const ownTimeoutMs = timeoutMs === undefined
      ? verb.timeoutMs
      : checkDuration("timeoutMs", timeoutMs);
    this.verb = verb;
    this.peer = peer;
    this.timeoutMs = parent === undefined
      ? ownTimeoutMs
      : Math.min(ownTimeoutMs, timeLeftOf(parent));
    this.connection = connection === undefined ? undefined : checkConnection(connection, verb);
    this.headers = headers ? copyHeaders(headers) : undefined;
    this.signal = signal;
    this.parentSignal = parent && signalOf(parent);
    this.failFast = failFast;
    this.allowedInShutdown = parent !== undefined;
  }

  /** Whether the call has a signal that could abort it: its own, or its parent's. */
  get abortable(): boolean {
    return this.signal !== undefined || this.parentSignal !== undefined;
  }

  /**
   * The attempts that may have had an effect on the peer, or may yet have one. They are the
   * pending attempts, and the finished attempts whose handlers may have run.
   */
  get attemptsThatMayRun(): PendingRequest[] {
    return [...this.#earlier ?? [], ...this.attempt ? [this.attempt] : []]
      .filter(({ mayHaveRun, entry }) => mayHaveRun || isPending(entry));
  }

  recordAttempt(request: PendingRequest): void {
    if (this.attempt !== undefined) this.#earlier = this.attemptsThatMayRun;
    this.attempt = request;
  }

  /**
   * Whether `signal` has aborted this call. The parent handler's signal does not count if it aborted
   * because that handler timed out: the call's own deadline is no later, so the call fails with its
   * own `TIMEOUT`.
   */
  isAbortedBy(signal: AbortSignal | undefined): signal is AbortSignal {
    if (!signal?.aborted) return false;
    return signal !== this.parentSignal || signal.reason?.reason !== RequestFailureReason.TIMEOUT;
  }

  /** Throws the abort reason if the call's own signal or its parent's has already aborted it. */
  throwIfAborted(): void {
    if (this.isAbortedBy(this.signal)) throw this.signal.reason;
    if (this.isAbortedBy(this.parentSignal)) throw this.parentSignal.reason;
  }

  /**
   * Updates the verb's metrics for a call that failed before any attempt was made. A call that did
   * make attempts needs no update, because each attempt is counted.
   */
  countUnsent({ clock, totals }: Uses<"clock" | "totals">, deadline: number, error: unknown): void {
    const aborted = this.isAbortedBy(this.signal) || this.isAbortedBy(this.parentSignal);
    const reason = error instanceof RequestFailure ? error.reason : RequestFailureReason.UNKNOWN;
    const stats = totals.callers.of(this.verb.name);
    stats.count(aborted ? "ABORTED" : reason);
    stats.time(clock.now() - (deadline - this.timeoutMs));
  }

  /**
   * Calls `onEnd` with the abort reason if a signal aborts the call. Returns a function that stops
   * watching.
   */
  watch(signals: SignalWatch, onEnd: (reason: unknown) => void): () => void {
    const onAbort = (signal: AbortSignal): unknown =>
      this.isAbortedBy(signal) && onEnd(signal.reason);
    const own = this.signal && signals.add(this.signal, onAbort);
    const parent = this.parentSignal && signals.add(this.parentSignal, onAbort);
    return () => {
      own?.end();
      parent?.end();
    };
  }
}

function timeLeftOf(parent: RequestOptions["parent"]): number {
  const timeLeftMs = parent?.timeLeftMs as number;
  return timeLeftMs >= 0 ? timeLeftMs : invalid("parent", "a handler's context", parent);
}

function signalOf({ signal }: Partial<HandlerContext>): AbortSignal | undefined {
  return isSignal(signal) ? signal : undefined;
}

/**
 * Returns `connection` if it is a valid connection type, and throws otherwise. An ordered verb may
 * use only the connection of its priority (urgent or small), because messages on different
 * connections could overtake each other.
 */
export function checkConnection(connection: ConnectionType, verb?: VerbDefinition): ConnectionType {
  if (!CONNECTION_TYPES.includes(connection)) {
    invalid("connection", "ConnectionType.URGENT, SMALL or LARGE", connection);
  }
  if (!verb?.ordered || connection === usualConnection(verb)) return connection;
  throw new TypeError(
    `${verb.name} is ordered, so it takes the ${
      connectionName(usualConnection(verb))
    } connection ` +
      `and not the ${connectionName(connection)} one`,
  );
}
