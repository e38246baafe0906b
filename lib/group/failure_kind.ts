import { type RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { sourceOf } from "../message/failure.ts";

const { CLOSED, NODE_DOWN, OVERLOADED, SERIALIZATION, TIMEOUT, TOO_LARGE } = RequestFailureReason;

/**
 * What the failure of an attempt means to a group.
 *
 * - `invalid`: the message is at fault, and would fail on any peer.
 * - `unreachable`: the peer is down or shutting down, or the connection was lost.
 * - `declined`: the peer lacks the verb, or has declined for a reason other than overload.
 * - `intercepted`: one of the caller's own interceptors has declined, so the peer is not at fault.
 * - `overloaded`: the peer has declined as overloaded, or the send queue for the peer is full.
 * - `shed`: the peer has dropped the call unrun, because it could not have met the deadline.
 * - `timeout`: the call's deadline has passed.
 * - `error`: the handler has failed, or may have, or has forwarded the failure of another node.
 *   Such failures count against a peer only to the extent that it has more of them than the other
 *   peers.
 */
export type FailureKind =
  | "invalid"
  | "unreachable"
  | "declined"
  | "intercepted"
  | "overloaded"
  | "shed"
  | "timeout"
  | "error";

const KIND_OF_SOURCE = { shed: "shed", forwarded: "error", interceptor: "intercepted" } as const;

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
 * Whether the failure may mean that the peer has refused the call because it is shutting down. A
 * handler can decline with the same fields, so only a health check tells the two apart.
 */
export function mayBeLeaving(failure: RequestFailure): boolean {
  return failure.reason === CLOSED && failure.remote && kindOf(failure) === "declined";
}

/**
 * Whether a retry after this kind of failure is exempt from the retry budget. The budget keeps
 * retries from making an overload worse, so failures that are no sign of overload are exempt.
 */
export function isFreeToRetry(kind: FailureKind): boolean {
  return kind === "unreachable" || kind === "declined" || kind === "intercepted";
}
