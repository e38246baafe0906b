// Converts failures to and from their form on the wire. Cassandra's protocol carries only a numeric
// reason code. Everything else (reasons that Cassandra lacks, the description, and the `code` and
// `details` that the application supplied) travels in headers, which Cassandra ignores.

import { EMPTY } from "../base/bytes.ts";
import { invalid } from "../base/check.ts";
import {
  isForwarded,
  RequestFailure,
  type RequestFailureOptions,
  RequestFailureReason,
  TooLargeError,
} from "../base/errors.ts";
import { printable } from "../base/text.ts";

const REASON_HEADER = "internode-reason";
const DESCRIPTION_HEADER = "internode-message";
const NOT_RUN_HEADER = "internode-unrun";
const SHED_HEADER = "internode-shed";
const FORWARDED_HEADER = "internode-forwarded";
const CODE_HEADER = "internode-code";
const DETAILS_HEADER = "internode-details";
const MAX_DESCRIPTION_LENGTH = 1024;
const MAX_CODE_LENGTH = 128;
const MAX_DETAILS_BYTES = 4096;

/**
 * An upper bound on the bytes of a failure reply's envelope, including the header that `via.ts`
 * adds when the reply goes to a `respondTo` address.
 */
const ENVELOPE_BYTES = 100;

/**
 * Where a failure came from, in the cases where it was neither the network nor the peer's handler
 * itself.
 *
 * - `shed`: the peer was overloaded, and refused the request before its handler ran.
 * - `forwarded`: the handler passed on the failure of a call that it had made.
 * - `interceptor`: one of the caller's own interceptors declined the call.
 */
export type FailureSource = "shed" | "forwarded" | "interceptor";

/** Everything that a failure reply conveys to the caller. */
export interface FailureReport
  extends Pick<RequestFailureOptions, "mayHaveRun" | "code" | "details"> {
  readonly reason: RequestFailureReason;
  readonly description?: string;
  readonly source?: FailureSource;
}

/**
 * The report for a request that an overloaded peer has shed. On the wire, one empty header stands
 * for this whole report.
 */
export const SHED: FailureReport & { description: string } = {
  reason: RequestFailureReason.OVERLOADED,
  description: "the peer is overloaded, and could not have answered in time",
  mayHaveRun: false,
  source: "shed",
};

/**
 * Records a failure's source in a non-enumerable property, because the source is not part of the
 * public API.
 */
export function withSource(failure: RequestFailure, source?: FailureSource): RequestFailure {
  return source ? Object.defineProperty(failure, "source", { value: source }) : failure;
}

/** Returns the source that {@link withSource} recorded, if any. */
export function sourceOf(failure: RequestFailure): FailureSource | undefined {
  return Reflect.get(failure, "source");
}

const REASONS = Object.values(RequestFailureReason);
/**
 * Cassandra's reasons, keyed by wire code. They come first in the enum, and each one's code is its
 * position there, except for `INDEX_BUILD_IN_PROGRESS`.
 */
const REASON_BY_CODE: ReadonlyMap<number, RequestFailureReason> = new Map([
  ...REASONS.slice(0, REASONS.indexOf(RequestFailureReason.INDEX_BUILD_IN_PROGRESS)).entries(),
  [503, RequestFailureReason.INDEX_BUILD_IN_PROGRESS],
]);
const CODE_BY_REASON = new Map([...REASON_BY_CODE].map(([code, reason]) => [reason, code]));

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/**
 * Decides what the caller learns about an exception that a handler threw. Only a `RequestFailure`
 * reveals its contents.
 */
export function reportOf(error: unknown): FailureReport {
  if (!(error instanceof RequestFailure)) {
    return {
      reason: RequestFailureReason.UNKNOWN,
      description: "the handler threw; see the peer's handlerError event",
    };
  }
  const { reason, code, details, message, peer } = error;
  // A failure that has a `peer` comes from a request that the handler made. Its reason and `code`
  // describe that other request and would mislead the caller, so only its message is sent.
  const description = typeof message === "string" ? message : undefined;
  if (peer !== undefined || !REASONS.includes(reason)) {
    return { reason: RequestFailureReason.UNKNOWN, description };
  }
  const source = isForwarded(error) ? "forwarded" : undefined;
  return { reason, description, code, details, source };
}

/**
 * Returns the wire code of a reason. A reason that Cassandra lacks is sent as 0, which is
 * `UNKNOWN`.
 */
export function failureCode(reason: RequestFailureReason): number {
  return CODE_BY_REASON.get(reason) ?? 0;
}

/**
 * Builds the headers that carry whatever the numeric wire code cannot express. Headers are added in
 * order of importance for as long as they fit in `room`, which limits their number and their total
 * bytes; the reason is always added. If the application's `code` or `details` cannot be sent, it is
 * left out and `onError` is called with the cause.
 */
export function failureHeaders(
  { reason, description, mayHaveRun, code, details, source }: FailureReport,
  onError: (error: unknown) => void,
  room: { count: number; bytes: number } = { count: Infinity, bytes: Infinity },
): Map<string, Uint8Array> {
  const headers = new Map<string, Uint8Array>();
  if (source === "shed") return headers.set(SHED_HEADER, EMPTY);
  let left = room.bytes - ENVELOPE_BYTES;
  const add = (name: string, value: string, maxBytes: number = Infinity): boolean => {
    const bytes = encoder.encode(value);
    const size = name.length + 4 + bytes.length;
    if (
      name !== REASON_HEADER &&
      (headers.size >= room.count || size > left || bytes.length > maxBytes)
    ) return false;
    left -= size;
    headers.set(name, bytes);
    return true;
  };
  if (!CODE_BY_REASON.has(reason)) add(REASON_HEADER, reason);
  if (mayHaveRun === false) add(NOT_RUN_HEADER, "");
  if (source === "forwarded") add(FORWARDED_HEADER, "");
  if (
    code !== undefined &&
    !(typeof code === "string" && code.length <= MAX_CODE_LENGTH && add(CODE_HEADER, code))
  ) {
    onError(
      new TooLargeError(
        `A failure's code must be a string of at most ${MAX_CODE_LENGTH} characters that fits limits.maxHeaderBytes`,
      ),
    );
  }
  try {
    if (
      details !== undefined &&
      !add(
        DETAILS_HEADER,
        JSON.stringify(details) ?? invalid("A failure's details", "a JSON value", details),
        MAX_DETAILS_BYTES,
      )
    ) {
      throw new TooLargeError(
        `A failure's details must take at most ${MAX_DETAILS_BYTES} bytes, and fit limits.maxHeaderBytes`,
      );
    }
  } catch (error) {
    onError(error);
  }
  // Truncate the description to the space that is left. A character takes up to three bytes.
  const length = Math.min(
    MAX_DESCRIPTION_LENGTH,
    Math.max(0, left - DESCRIPTION_HEADER.length - 4) / 3,
  );
  if (description && length >= 1) add(DESCRIPTION_HEADER, description.slice(0, length));
  return headers;
}

/**
 * Reconstructs a failure from the wire code and headers that a peer sent. A `code` or `details`
 * that exceeds its size limit is left out.
 */
export function readFailure(
  wireCode: number,
  headers: ReadonlyMap<string, Uint8Array> | undefined,
): FailureReport & { description: string } {
  if (headers?.has(SHED_HEADER)) return SHED;
  const read = (name: string): string | undefined =>
    headers?.has(name) ? decoder.decode(headers.get(name)) : undefined;
  const named = read(REASON_HEADER) as RequestFailureReason;
  const code = read(CODE_HEADER);
  return {
    reason: REASONS.includes(named)
      ? named
      : REASON_BY_CODE.get(wireCode) ?? RequestFailureReason.UNKNOWN,
    description: printable(read(DESCRIPTION_HEADER) ?? ""),
    mayHaveRun: !headers?.has(NOT_RUN_HEADER),
    code: code !== undefined && code.length <= MAX_CODE_LENGTH ? printable(code) : undefined,
    details: parseDetails(headers?.get(DETAILS_HEADER)),
    source: headers?.has(FORWARDED_HEADER) ? "forwarded" : undefined,
  };
}

function parseDetails(bytes: Uint8Array | undefined): unknown {
  try {
    return bytes && bytes.length <= MAX_DETAILS_BYTES
      ? JSON.parse(decoder.decode(bytes))
      : undefined;
  } catch {
    return undefined;
  }
}
