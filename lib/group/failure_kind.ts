import { type RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { sourceOf } from "../message/failure.ts";

const { CLOSED, NODE_DOWN, OVERLOADED, SERIALIZATION, TIMEOUT, TOO_LARGE } = RequestFailureReason;

/**
 * What the failure of an attempt means to a group.
 *
 * - `invalid`: the message is at fault, and would fail on any peer.
 * - `unreachable`: the peer is down or leaving, or the connection was lost.
 * - `declined`: the peer lacks the verb, or has declined for a reason other than overload.
 * - `withheld`: one of the caller's interceptors has declined, which says nothing about the peer.
 * - `overloaded`: the peer has declined as overloaded, or the queue to it is full.
 * - `shed`: the peer has shed the call, because it could not have answered in time.
 * - `timeout`: the call's deadline has passed.
 * - `error`: the handler has failed, or may have, or has forwarded the failure of another node. Such
 *   a failure counts against a peer only as far as the other peers have fewer.
 */
export type FailureKind =
  | "invalid"
  | "unreachable"
  | "declined"
  | "withheld"
  | "overloaded"
  | "shed"
  | "timeout"
  | "error";

const KIND_OF_SOURCE = { shed: "shed", forwarded: "error", interceptor: "withheld" } as const;

/** Classifies a failure by its fields. Its message is never read. */
export function kindOf(failure: RequestFailure): FailureKind {
  const { reason, remote, mayHaveRun } = failure;
  if (reason === SERIALIZATION || reason === TOO_LARGE) return "invalid";
  const source = sourceOf(failure);
  if (source !== undefined) return KIND_OF_SOURCE[source];
  if (!remote && (reason === NODE_DOWN || reason === CLOSED)) return "unreachable";
  if (!remote && reason === TIMEOUT) return "timeout";
  if (mayHaveRun) return "error";
  return reason === OVERLOADED ? "overloaded" : "declined";
}

/**
 * Whether this may be the refusal of a peer that is shutting down. A handler can decline with the
 * same fields, so only a health check tells the two apart.
 */
export function mayBeLeaving(failure: RequestFailure): boolean {
  return failure.reason === CLOSED && failure.remote && kindOf(failure) === "declined";
}

/** Whether a retry after this kind of failure costs no budget, since it cannot feed an overload. */
export function isFreeToRetry(kind: FailureKind): boolean {
  return kind === "unreachable" || kind === "declined" || kind === "withheld";
}
