import { brand, isError } from "./brand.ts";
import type { Endpoint } from "./endpoint.ts";
import { anyCallMayRun } from "./nested_calls.ts";

/** Why a request failed. Those before `OVERLOADED` are Cassandra's; the rest are this library's. */
export enum RequestFailureReason {
  /** The handler threw. */
  UNKNOWN = "UNKNOWN",
  /** Cassandra: a read met too many tombstones. */
  READ_TOO_MANY_TOMBSTONES = "READ_TOO_MANY_TOMBSTONES",
  /** The deadline passed. The handler may or may not have run. */
  TIMEOUT = "TIMEOUT",
  /** Cassandra: the peers' schemas differ. */
  INCOMPATIBLE_SCHEMA = "INCOMPATIBLE_SCHEMA",
  /** Cassandra: a read was too large. */
  READ_SIZE = "READ_SIZE",
  /** The peer cannot be reached, and `failFast` is set. To Cassandra: a replica is down. */
  NODE_DOWN = "NODE_DOWN",
  /** Cassandra: an index cannot be used. */
  INDEX_NOT_AVAILABLE = "INDEX_NOT_AVAILABLE",
  /** Cassandra: a read used too many indexes. */
  READ_TOO_MANY_INDEXES = "READ_TOO_MANY_INDEXES",
  /** Cassandra 6.0: the peer is not one of those that keep the cluster's metadata. */
  NOT_CMS = "NOT_CMS",
  /** Cassandra 6.0: the peer is not a replica of that data. */
  INVALID_ROUTING = "INVALID_ROUTING",
  /** Cassandra 6.0: the sender's cluster metadata is older than the peer's. */
  COORDINATOR_BEHIND = "COORDINATOR_BEHIND",
  /** Cassandra 6.0: the data has moved between Paxos and Accord. */
  RETRY_ON_DIFFERENT_TRANSACTION_SYSTEM = "RETRY_ON_DIFFERENT_TRANSACTION_SYSTEM",
  /** Cassandra 6.0: an index is still being built. */
  INDEX_BUILD_IN_PROGRESS = "INDEX_BUILD_IN_PROGRESS",
  /** A limit left no room for the message. */
  OVERLOADED = "OVERLOADED",
  /** A service or a connection closed first. */
  CLOSED = "CLOSED",
  /** The message or its headers pass a size limit. */
  TOO_LARGE = "TOO_LARGE",
  /** The peer has no handler for the verb. */
  UNKNOWN_VERB = "UNKNOWN_VERB",
  /** A codec threw, or the message was damaged on its way. */
  SERIALIZATION = "SERIALIZATION",
}

/** The details of a {@link RequestFailure}. */
export interface RequestFailureOptions {
  /** The peer that the request was for. */
  peer?: Endpoint;
  /** The error behind the failure. */
  cause?: unknown;
  /** Whether the peer reported the failure. Default: false. */
  remote?: boolean;
  /** Whether the handler may have run. Default: true. A handler's own is not passed to its caller. */
  mayHaveRun?: boolean;
  /** The application's own name for the failure, of up to 128 characters. It reaches the caller. */
  code?: string;
  /** A JSON value of up to 4 KiB that reaches the caller. */
  details?: unknown;
}

/**
 * How a request or a stream fails. A handler may throw one to give the caller a reason and a
 * message; any other exception stays private.
 */
export class RequestFailure extends Error {
  static {
    brand(this, "RequestFailure");
  }

  /** Always `"RequestFailure"`. */
  override readonly name: string = "RequestFailure";
  /** Why it failed. */
  readonly reason: RequestFailureReason;
  /** The peer that the request was for. */
  readonly peer: Endpoint | undefined;
  /** True if the peer reported the failure, false if this node found it. */
  readonly remote: boolean;
  /** False only if the handler surely did not run and never will, so that a retry is safe. */
  readonly mayHaveRun: boolean;
  /** The code that the handler gave, if any. */
  readonly code: string | undefined;
  /** The details that the handler gave, if any. */
  readonly details: unknown;

  /** Makes a failure. The message defaults to the reason. */
  constructor(
    reason: RequestFailureReason,
    message: string = reason,
    options: RequestFailureOptions = {},
  ) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.reason = reason;
    this.peer = options.peer;
    this.remote = options.remote ?? false;
    this.mayHaveRun = options.mayHaveRun ?? true;
    this.code = options.code;
    this.details = options.details;
  }

  /**
   * What a handler throws to say that it has done nothing. Its caller sees `mayHaveRun: false`, and
   * may ask another peer, unless the message was forwarded or has already run.
   */
  static declined(
    reason: RequestFailureReason,
    message: string = reason,
    { cause, code, details }: Pick<RequestFailureOptions, "cause" | "code" | "details"> = {},
  ): RequestFailure {
    const failure = new RequestFailure(reason, message, {
      cause,
      code,
      details,
      mayHaveRun: false,
    });
    return Object.assign(failure, { declined: true });
  }

  /**
   * What a handler throws to pass on the failure of a request that it has made: its reason, `code`,
   * `details` and `mayHaveRun`. Like {@link RequestFailure.declined}, it asserts that the handler
   * itself has done nothing. `mayHaveRun` becomes true if another call with the same `parent` may
   * have run. Any error that is not a `RequestFailure` is returned unchanged.
   */
  static forwarded<Thrown>(error: Thrown): Thrown | RequestFailure {
    if (!(error instanceof RequestFailure)) return error;
    const { reason, message, code, details } = error;
    const mayHaveRun = error.mayHaveRun || anyCallMayRun(error);
    const failure = new RequestFailure(reason, message, {
      cause: error,
      code,
      details,
      mayHaveRun,
    });
    return Object.assign(failure, { declined: !mayHaveRun, forwarded: true });
  }
}

/**
 * Whether a handler that throws this says that nothing has run. The mark is an own field, so it comes
 * back from a worker with the others. It is not on the wire, so the failure of a nested request lacks
 * it. A forwarded failure does not count if a call may have run whose parent has this `signal`.
 */
export function isDeclined(error: unknown, signal?: AbortSignal): error is RequestFailure {
  return error instanceof RequestFailure && Reflect.get(error, "declined") === true &&
    !(isForwarded(error) && anyCallMayRun(signal));
}

/** Whether {@link RequestFailure.forwarded} made this. */
export function isForwarded(error: unknown): boolean {
  return error instanceof RequestFailure && Reflect.get(error, "forwarded") === true;
}

/** Whether a handler that threw `error` only gave up, as its signal told it to. */
export function isAbortOf(signal: AbortSignal | undefined, error: unknown): boolean {
  if (!signal?.aborted) return false;
  if (error === signal.reason) return true;
  if (!isError(error)) return false;
  // On Deno, the AbortError of `node:events` has no cause.
  return error.cause === undefined ? error.name === "AbortError" : error.cause === signal.reason;
}

/** The `code` of a system error, such as `"ECONNREFUSED"`, if `error` has one. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

/** An error with the `code` that the system gives for the same failure. */
export function systemError(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}

/** Wraps `cause` in an error with another message, and keeps the fields of a system error. */
export function wrapError(message: string, cause: unknown): Error {
  const error = new Error(message, { cause });
  if (codeOf(cause) === undefined) return error;
  for (const field of ["code", "errno", "syscall"]) {
    const value = Reflect.get(cause as object, field);
    if (value !== undefined) Reflect.set(error, field, value);
  }
  return error;
}

/** Bytes that break the protocol. */
export class ProtocolError extends Error {
  override readonly name: string = "ProtocolError";
}

/** Bytes whose checksum is wrong, at a place where the stream cannot be picked up again. */
export class CorruptionError extends ProtocolError {}

/** Something past a stated size limit. */
export class TooLargeError extends RangeError {
  static {
    brand(this, "TooLargeError");
  }
}

/** The reason that stands for an error from encoding or decoding. */
export function codecFailureReason(error: unknown): RequestFailureReason {
  return error instanceof TooLargeError
    ? RequestFailureReason.TOO_LARGE
    : RequestFailureReason.SERIALIZATION;
}
