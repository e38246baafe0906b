import { brand, isError } from "./brand.ts";
import type { Endpoint } from "./endpoint.ts";
import { anyCallMayRun } from "./nested_calls.ts";

/**
 * Why a request failed. The members before `OVERLOADED` are Cassandra's, and the rest are this
 * library's own. The library itself never produces a member that is described as coming from
 * Cassandra, but a handler may throw it.
 */
export enum RequestFailureReason {
  /** The handler threw an exception, or the peer reported a reason that this node does not know. */
  UNKNOWN = "UNKNOWN",
  /** From Cassandra: a read scanned too many tombstones. */
  READ_TOO_MANY_TOMBSTONES = "READ_TOO_MANY_TOMBSTONES",
  /** No reply arrived by the deadline. The handler may or may not have run. */
  TIMEOUT = "TIMEOUT",
  /** From Cassandra: the two nodes have different schemas. */
  INCOMPATIBLE_SCHEMA = "INCOMPATIBLE_SCHEMA",
  /** From Cassandra: a read was too large. */
  READ_SIZE = "READ_SIZE",
  /**
   * The peer cannot be reached and `failFast` is set, or the peer is a client, which cannot be
   * dialled. From Cassandra, it means that a replica is down.
   */
  NODE_DOWN = "NODE_DOWN",
  /** From Cassandra: an index cannot be used. */
  INDEX_NOT_AVAILABLE = "INDEX_NOT_AVAILABLE",
  /** From Cassandra: a read used too many indexes. */
  READ_TOO_MANY_INDEXES = "READ_TOO_MANY_INDEXES",
  /** From Cassandra 6.0: the peer is not a member of the cluster metadata service. */
  NOT_CMS = "NOT_CMS",
  /** From Cassandra 6.0: the peer is not a replica of the requested data. */
  INVALID_ROUTING = "INVALID_ROUTING",
  /** From Cassandra 6.0: the sender's cluster metadata is older than the peer's. */
  COORDINATOR_BEHIND = "COORDINATOR_BEHIND",
  /** From Cassandra 6.0: the data has moved between the Paxos and Accord transaction systems. */
  RETRY_ON_DIFFERENT_TRANSACTION_SYSTEM = "RETRY_ON_DIFFERENT_TRANSACTION_SYSTEM",
  /** From Cassandra 6.0: an index is still being built. */
  INDEX_BUILD_IN_PROGRESS = "INDEX_BUILD_IN_PROGRESS",
  /**
   * A queue or another limit had no room for the message, or the message was shed (dropped before
   * its handler ran) because it could not have been answered in time.
   */
  OVERLOADED = "OVERLOADED",
  /** A node shut down or died, or a connection was lost, before the request was answered. */
  CLOSED = "CLOSED",
  /** The request, its reply or their headers exceed a size limit. */
  TOO_LARGE = "TOO_LARGE",
  /** The peer has no handler for the verb. */
  UNKNOWN_VERB = "UNKNOWN_VERB",
  /** A codec threw while encoding or decoding, or the message was corrupted in transit. */
  SERIALIZATION = "SERIALIZATION",
}

/** The optional fields of a {@link RequestFailure}. */
export interface RequestFailureOptions {
  /** The peer that the request was sent to. */
  peer?: Endpoint;
  /** The underlying error. It is not sent to the caller. */
  cause?: unknown;
  /**
   * Whether the peer reported the failure, as opposed to this node detecting it. Default: false.
   */
  remote?: boolean;
  /**
   * Whether the handler may have run. Default: true. If a handler throws the failure, this value
   * does not reach its caller. To tell the caller that nothing has run, throw
   * {@link RequestFailure.declined}.
   */
  mayHaveRun?: boolean;
  /**
   * An error code of the application's choosing, of up to 128 characters. It is sent to the caller.
   */
  code?: string;
  /** Any JSON value that encodes to at most 4 KiB. It is sent to the caller. */
  details?: unknown;
}

/**
 * The error with which a request, a stream or a feed fails.
 *
 * A handler may throw a `RequestFailure` to send its reason, message, `code` and `details` to the
 * caller. Any other exception stays on the handler's node, and the caller sees only `UNKNOWN`.
 */
export class RequestFailure extends Error {
  static {
    brand(this, "RequestFailure");
  }

  /** Always `"RequestFailure"`. */
  override readonly name: string = "RequestFailure";
  /** Why the request failed. */
  readonly reason: RequestFailureReason;
  /** The peer that the request was sent to. */
  readonly peer: Endpoint | undefined;
  /** True if the peer reported the failure, and false if this node detected it. */
  readonly remote: boolean;
  /** False only if the handler certainly did not run and never will, so that a retry is safe. */
  readonly mayHaveRun: boolean;
  /** The application's error code, if the handler supplied one. */
  readonly code: string | undefined;
  /** The JSON value that the handler attached to the failure, if any. */
  readonly details: unknown;

  /** Creates a failure. `message` defaults to the name of the reason. */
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
   * Creates a failure for a handler to throw when it rejects a request without having done
   * anything. The caller sees `mayHaveRun: false`, and can safely retry on another peer. The caller
   * still sees `true` if the message was also forwarded to other nodes (`forwardTo`), or if an
   * interceptor has already run the handler for this message and that run did not decline.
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
   * Creates a failure for a handler to throw in order to pass on the failure of a request that the
   * handler itself made. The result has the same reason, message, `code`, `details` and
   * `mayHaveRun` as `error`.
   *
   * Like {@link RequestFailure.declined}, it asserts that the handler itself has done nothing.
   * However, `mayHaveRun` becomes true if any other call that the handler made, with its context as
   * the `parent` option, may have run. An error that is not a `RequestFailure` is returned
   * unchanged.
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
 * Whether a handler that throws `error` thereby declares that nothing has run.
 *
 * The `declined` marker is an ordinary own property, so it is copied with the other fields when the
 * error comes back from a worker thread. It is not sent over the network, so a failure that a
 * handler receives from a request of its own never has it.
 *
 * `signal` is the handler's signal. A forwarded failure does not count as declined if any call that
 * the handler made with `parent` may have run.
 */
export function isDeclined(error: unknown, signal?: AbortSignal): error is RequestFailure {
  return error instanceof RequestFailure && Reflect.get(error, "declined") === true &&
    !(isForwarded(error) && anyCallMayRun(signal));
}

/** Whether `error` was created by {@link RequestFailure.forwarded}. */
export function isForwarded(error: unknown): boolean {
  return error instanceof RequestFailure && Reflect.get(error, "forwarded") === true;
}

/**
 * Whether a handler threw `error` only because its `signal` was aborted, and not because of a
 * fault.
 */
export function isAbortOf(signal: AbortSignal | undefined, error: unknown): boolean {
  if (!signal?.aborted) return false;
  if (error === signal.reason) return true;
  if (!isError(error)) return false;
  // On Deno, the `AbortError` that `node:events` throws has no `cause`, so match it by name.
  return error.cause === undefined ? error.name === "AbortError" : error.cause === signal.reason;
}

/** The `code` of a system error, such as `"ECONNREFUSED"`, if `error` has one. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

/** Creates an error that looks like a system error, with a `code` such as `"ECONNRESET"`. */
export function systemError(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}

/**
 * Wraps `cause` in an error with a new message. If `cause` is a system error, its `code`, `errno`
 * and `syscall` are copied.
 */
export function wrapError(message: string, cause: unknown): Error {
  const error = new Error(message, { cause });
  if (codeOf(cause) === undefined) return error;
  for (const field of ["code", "errno", "syscall"]) {
    const value = Reflect.get(cause as object, field);
    if (value !== undefined) Reflect.set(error, field, value);
  }
  return error;
}

/** Thrown when a peer sends bytes that violate the protocol. */
export class ProtocolError extends Error {
  override readonly name: string = "ProtocolError";
}

/**
 * Thrown when a checksum is wrong and the reader cannot find the start of the next frame, so that
 * the connection must close.
 */
export class CorruptionError extends ProtocolError {}

/** Thrown when a message, or a part of one, exceeds a size limit. */
export class TooLargeError extends RangeError {
  static {
    brand(this, "TooLargeError");
  }
}

/** Returns the failure reason to report for an error that was thrown while encoding or decoding. */
export function codecFailureReason(error: unknown): RequestFailureReason {
  return error instanceof TooLargeError
    ? RequestFailureReason.TOO_LARGE
    : RequestFailureReason.SERIALIZATION;
}
