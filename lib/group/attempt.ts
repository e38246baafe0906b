import type { Timer } from "../base/timers.ts";
import type { Call } from "../service/call.ts";
import type { Member } from "./member.ts";
import type { SilenceWatch } from "./silence_watch.ts";

/**
 * One try of a group's request, at one peer. It is a `Call` of its own and runs the interceptors,
 * so an interceptor that retries may send several messages for one attempt.
 */
export interface Attempt {
  readonly member: Member;
  readonly began: number;
  readonly controller: AbortController;
  readonly call: Call;
  /** Detects that the attempt is overdue. It is unset for a request with a routing key. */
  silence?: SilenceWatch;
  /** Fires if the attempt may be stuck in the send queue, to try moving it to another peer. */
  unsentTimer?: Timer;
}

/** Whether an attempt has passed its interceptors, and still waits in this node's send queue. */
export function isUnsent(attempt: Attempt): boolean {
  return attempt.call.attempt !== undefined && !mayBeRunning(attempt);
}

/** Whether an attempt has left this node, so that its peer may be running it. */
export function mayBeRunning({ call }: Attempt): boolean {
  return call.attemptsThatMayRun.some(({ mayHaveRun }) => mayHaveRun);
}
