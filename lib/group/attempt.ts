import type { Timer } from "../base/timers.ts";
import type { Call } from "../service/call.ts";
import type { Member } from "./member.ts";
import type { SilenceWatch } from "./silence_watch.ts";

/**
 * The part of a group's request that goes to one peer. An interceptor may send it to that peer any
 * number of times.
 */
export interface Attempt {
  readonly member: Member;
  readonly began: number;
  readonly controller: AbortController;
  readonly call: Call;
  silence?: SilenceWatch;
  unsentTimer?: Timer;
}

/** Whether an attempt has passed its interceptors, and still waits in this node's send queue. */
export function isUnsent(attempt: Attempt): boolean {
  return attempt.call.attempt !== undefined && !mayBeRunning(attempt);
}

/** Whether an attempt has left this node, so that its peer may be running it. */
export function mayBeRunning({ call }: Attempt): boolean {
  return call.liveAttempts.some(({ mayHaveRun }) => mayHaveRun);
}
