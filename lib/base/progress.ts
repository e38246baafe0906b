import { assertInvariant } from "./assert.ts";
import type { Clock } from "./clock.ts";
import type { Timer, Timers } from "./timers.ts";

/**
 * How long after a notification the waiters test their conditions. The delay merges a burst of
 * notifications into one test, and lets the work that follows from an event begin first: when a
 * handler ends, for example, its reply is queued before a waiter tests whether the service is idle.
 */
const RECHECK_DELAY_MS = 1;

/**
 * A condition variable for code that waits for work to finish, such as a graceful shutdown. Whatever
 * finishes a piece of work calls `notify`: a request settles, a message leaves a queue, a handler
 * ends, a link closes. While nobody waits, a notification costs one comparison.
 */
export class Progress {
  readonly #clock: Clock;
  readonly #timers: Timers;
  /** For each call of `until` that is waiting, the function that wakes it. */
  readonly #waiters = new Set<() => void>();
  /**
   * The timer that will wake the waiters. `notify` starts it, and it is `undefined` again once it
   * has fired. While it is pending, further notifications do nothing.
   */
  #recheck: Timer | undefined;

  constructor(clock: Clock, timers: Timers) {
    this.#clock = clock;
    this.#timers = timers;
  }

  /** Tells the waiters, if there are any, that their conditions or deadlines may have changed. */
  notify(): void {
    if (this.#waiters.size === 0 || this.#recheck !== undefined) return;
    this.#recheck = this.#timers.after(RECHECK_DELAY_MS, () => {
      this.#recheck = undefined;
      for (const wake of this.#waiters) wake();
    });
  }

  /**
   * Resolves once `done` returns true, the clock reaches `deadline()`, or the service's timers have
   * stopped. Both functions are called again after each notification. `done` must not depend on the
   * time, and every change that can make it true must be followed by a call of `notify`.
   */
  async until(done: () => boolean, deadline: () => number = () => Infinity): Promise<void> {
    while (!done() && !this.#timers.stopped) {
      const wakeAt = deadline();
      if (this.#clock.now() >= wakeAt) return;
      await new Promise<void>((resolve) => {
        const wake = (): void => {
          this.#waiters.delete(wake);
          this.#timers.cancel(timer);
          resolve();
        };
        const timer = this.#timers.at(wakeAt, () => {
          const wasNotified = this.#recheck !== undefined || this.#timers.stopped;
          assertInvariant(
            wasNotified || !done(),
            "work that finishes notifies those who wait for it",
          );
          wake();
        });
        this.#waiters.add(wake);
      });
    }
  }
}
