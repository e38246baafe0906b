// A failure is a code on the wire. Reasons that Cassandra lacks, and descriptions, go in headers,
// which Cassandra passes over.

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
const UNRUN_HEADER = "internode-unrun";
const SHED_HEADER = "internode-shed";
const FORWARDED_HEADER = "internode-forwarded";
const CODE_HEADER = "internode-code";
const DETAILS_HEADER = "internode-details";
const MAX_DESCRIPTION_LENGTH = 1024;
const MAX_CODE_LENGTH = 128;
const MAX_DETAILS_BYTES = 4096;

/** What a failure's envelope takes at most, with the header of a reply that goes by `respondTo`. */
const ENVELOPE_BYTES = 100;

/**
 * Where a failure came from, if that is neither the network nor the peer's own handler.
 *
 * - `shed`: the peer shed the request before its handler ran.
 * - `forwarded`: the handler passed on the failure of a call that it had made.
 * - `interceptor`: one of the caller's own interceptors declined the call.
 */
export type FailureSource = "shed" | "forwarded" | "interceptor";

/** All that a failure tells its caller. */
export interface FailureReport
  extends Pick<RequestFailureOptions, "mayHaveRun" | "code" | "details"> {
  readonly reason: RequestFailureReason;
  readonly description?: string;
  readonly source?: FailureSource;
}

/** The failure of a request that was shed. One empty header stands for all of it. */
export const SHED: FailureReport & { description: string } = {
  reason: RequestFailureReason.OVERLOADED,
  description: "the peer is overloaded, and could not have answered in time",
  mayHaveRun: false,
  source: "shed",
};

/** Records a failure's source in a hidden field, since it is no part of the public class. */
export function withSource(failure: RequestFailure, source?: FailureSource): RequestFailure {
  return source ? Object.defineProperty(failure, "source", { value: source }) : failure;
}

/** The source that {@link withSource} has recorded, if any. */
export function sourceOf(failure: RequestFailure): FailureSource | undefined {
  return Reflect.get(failure, "source");
}

const REASONS = Object.values(RequestFailureReason);
/** Cassandra's reasons, by their codes. They come first in the enum, all but one in that order. */
const CODED: ReadonlyMap<number, RequestFailureReason> = new Map([
  ...REASONS.slice(0, REASONS.indexOf(RequestFailureReason.INDEX_BUILD_IN_PROGRESS)).entries(),
  [503, RequestFailureReason.INDEX_BUILD_IN_PROGRESS],
]);
const CODES = new Map([...CODED].map(([code, reason]) => [reason, code]));

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** What a handler's exception tells its caller. Anything but a `RequestFailure` stays private. */
export function reportOf(error: unknown): FailureReport {
  if (!(error instanceof RequestFailure)) {
    return {
      reason: RequestFailureReason.UNKNOWN,
      description: "the handler threw; see the peer's handlerError event",
    };
  }
  const { reason, code, details, message, peer } = error;
  // A nested request's reason and code would tell the caller falsehoods about its own request.
  const description = typeof message === "string" ? message : undefined;
  if (peer !== undefined || !REASONS.includes(reason)) {
    return { reason: RequestFailureReason.UNKNOWN, description };
  }
  const source = isForwarded(error) ? "forwarded" : undefined;
  return { reason, description, code, details, source };
}

/** The wire code of a reason. */
export function failureCode(reason: RequestFailureReason): number {
  return CODES.get(reason) ?? 0;
}

/**
 * The headers that carry what the code cannot, as many as `room` allows, the most needed first.
 * A code or details that cannot be sent are left out, and `onError` is told why.
 */
export function failureHeaders(
  { reason, description, mayHaveRun, code, details, source }: FailureReport,
  onError: (error: unknown) => void,
  room: { count: number; bytes: number } = { count: Infinity, bytes: Infinity },
): Map<string, Uint8Array> {
  const headers = new Map<string, Uint8Array>();
  if (source === "shed") return headers.set(SHED_HEADER, EMPTY);
  let left = room.bytes - ENVELOPE_BYTES;
  const add = (name: string, value: string, most: number = Infinity): boolean => {
    const bytes = encoder.encode(value);
    const size = name.length + 4 + bytes.length;
    if (
      name !== REASON_HEADER && (headers.size >= room.count || size > left || bytes.length > most)
    ) return false;
    left -= size;
    headers.set(name, bytes);
    return true;
  };
  if (!CODES.has(reason)) add(REASON_HEADER, reason);
  if (mayHaveRun === false) add(UNRUN_HEADER, "");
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
  // A character takes up to three bytes.
  const length = Math.min(
    MAX_DESCRIPTION_LENGTH,
    Math.max(0, left - DESCRIPTION_HEADER.length - 4) / 3,
  );
  if (description && length >= 1) add(DESCRIPTION_HEADER, description.slice(0, length));
  return headers;
}

/** What a failure that a peer sent says. A code or details past their limits are left out. */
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
    reason: REASONS.includes(named) ? named : CODED.get(wireCode) ?? RequestFailureReason.UNKNOWN,
    description: printable(read(DESCRIPTION_HEADER) ?? ""),
    mayHaveRun: !headers?.has(UNRUN_HEADER),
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
