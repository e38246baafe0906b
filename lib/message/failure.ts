// A failure is a code on the wire. Reasons that Cassandra lacks, and descriptions, go in headers,
// which Cassandra passes over.

import { RequestFailureReason } from "../base/errors.ts";
import { printable } from "../base/text.ts";

const REASON_HEADER = "internode-reason";
const DESCRIPTION_HEADER = "internode-message";
const MAX_DESCRIPTION_LENGTH = 1024;

const REASONS = Object.values(RequestFailureReason);
/** Cassandra's reasons come first in the enum, in the order of their codes. */
const CODED = REASONS.slice(0, REASONS.indexOf(RequestFailureReason.OVERLOADED));

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** The wire code of a reason. */
export function failureCode(reason: RequestFailureReason): number {
  return Math.max(0, CODED.indexOf(reason));
}

/** The headers that carry what the code cannot. */
export function failureHeaders(
  reason: RequestFailureReason,
  description: string | undefined,
): Map<string, Uint8Array> {
  const headers = new Map<string, Uint8Array>();
  if (!CODED.includes(reason)) headers.set(REASON_HEADER, encoder.encode(reason));
  if (description !== undefined) {
    headers.set(DESCRIPTION_HEADER, encoder.encode(description.slice(0, MAX_DESCRIPTION_LENGTH)));
  }
  return headers;
}

/** The reason and the description of a failure that a peer sent. */
export function readFailure(
  code: number,
  headers: ReadonlyMap<string, Uint8Array> | undefined,
): { reason: RequestFailureReason; description: string } {
  const named = decoder.decode(headers?.get(REASON_HEADER)) as RequestFailureReason;
  return {
    reason: REASONS.includes(named) ? named : CODED[code] ?? RequestFailureReason.UNKNOWN,
    description: printable(decoder.decode(headers?.get(DESCRIPTION_HEADER))),
  };
}
