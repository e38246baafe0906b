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

/** What `request` takes besides the message. */
export interface RequestOptions {
  /** How long to wait for the reply. Default: the verb's timeout. */
  timeoutMs?: number;
  /** Rejects the request with the signal's reason, and withdraws the message or aborts its handler. */
  signal?: AbortSignal;
  /** The connection to use. Default: by the message's size and its verb's priority. */
  connection?: ConnectionType;
  /** Headers for the handler and for interceptors. */
  headers?: HeadersLike;
  /** Reject with `NODE_DOWN` while the peer cannot be reached. Default: the service's option. */
  failFast?: boolean;
  /** The context of the handler that makes this request. The request ends when its signal would abort. */
  parent?: { readonly timeLeftMs: number };
}

/** What `notify` takes besides the message. */
export interface NotifyOptions extends Pick<RequestOptions, "connection" | "headers"> {
  /** How long the message lives. Default: the verb's timeout. */
  timeoutMs?: number;
  /**
   * The context of the handler that sends it. A graceful shutdown that lets the handler finish then
   * lets the message leave. The message takes neither its deadline nor its abort from the context.
   */
  parent?: { header(name: string): string | undefined };
}

/** The keys of {@link RequestOptions}. */
export const REQUEST_OPTIONS: readonly string[] = [
  "timeoutMs",
  "signal",
  "connection",
  "headers",
  "parent",
  "failFast",
];

/** A request to one peer, with the values of its options checked. Interceptors may send it many times. */
export class Call {
  readonly verb: VerbDefinition;
  readonly peer: Endpoint;
  readonly timeoutMs: number;
  readonly connection: ConnectionType | undefined;
  /** A copy, which its interceptors may change. */
  readonly headers: Map<string, string | Uint8Array> | undefined;
  readonly signal: AbortSignal | undefined;
  /** The signal of the handler that made it. */
  readonly parent: AbortSignal | undefined;
  readonly failFast: boolean | undefined;
  /** Whether it is part of work that a graceful shutdown lets finish. */
  nested: boolean;
  /** Whether the application awaits its attempt, with no group, fan-out or interceptor in between. */
  direct = false;
  /** The last time that it was sent. */
  attempt: PendingRequest | undefined = undefined;
  /** The times before that which may have run, or may yet. */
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
    this.parent = parent && signalOf(parent);
    this.failFast = failFast;
    this.nested = parent !== undefined;
  }

  /** Whether it has a signal that could end it. */
  get abortable(): boolean {
    return this.signal !== undefined || this.parent !== undefined;
  }

  /** Its attempts that may have run, or may yet. */
  get liveAttempts(): PendingRequest[] {
    return [...this.#earlier ?? [], ...this.attempt ? [this.attempt] : []]
      .filter(({ mayHaveRun, entry }) => mayHaveRun || isPending(entry));
  }

  onAttempt(request: PendingRequest): void {
    if (this.attempt !== undefined) this.#earlier = this.liveAttempts;
    this.attempt = request;
  }

  /** Whether a signal has ended it. A parent's timeout is left to the request's own deadline. */
  endedBy(signal: AbortSignal | undefined): signal is AbortSignal {
    if (!signal?.aborted) return false;
    return signal !== this.parent || signal.reason?.reason !== RequestFailureReason.TIMEOUT;
  }

  /** Throws the reason of a signal that has ended it already. */
  throwIfEnded(): void {
    if (this.endedBy(this.signal)) throw this.signal.reason;
    if (this.endedBy(this.parent)) throw this.parent.reason;
  }

  /** Counts a call that has failed with no attempt in its verb's metrics. Each attempt counts by itself. */
  countUnsent({ clock, totals }: Uses<"clock" | "totals">, deadline: number, error: unknown): void {
    const aborted = this.endedBy(this.signal) || this.endedBy(this.parent);
    const reason = error instanceof RequestFailure ? error.reason : RequestFailureReason.UNKNOWN;
    const stats = totals.callers.of(this.verb.name);
    stats.count(aborted ? "ABORTED" : reason);
    stats.time(clock.now() - (deadline - this.timeoutMs));
  }

  /** Calls `onEnd` with the reason of a signal that ends it. Returns a function that stops that. */
  watch(signals: SignalWatch, onEnd: (reason: unknown) => void): () => void {
    const onAbort = (signal: AbortSignal): unknown => this.endedBy(signal) && onEnd(signal.reason);
    const own = this.signal && signals.add(this.signal, onAbort);
    const parent = this.parent && signals.add(this.parent, onAbort);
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

/** Returns `connection` if it is a connection type, and one that `verb` may take. */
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
