// This folder divides the node's one JavaScript thread among the read loops and the stages (the
// queues in front of handlers), so that timers, heartbeats and urgent messages are not starved.
// Start with `ThreadScheduler` below, which hands out time slices. deferred_work.ts and
// wave_cost.ts account for what handlers compute after an `await`, which happens outside any time
// slice.

import type { Clock } from "../../base/clock.ts";
import { FairFlow, FairQueue } from "../../base/fair_queue.ts";
import { afterMicrotasks, TIME_SLICE_MS, TimeSlice } from "../../wire/time_slice.ts";

/**
 * How much thread time an urgent connection may use ahead of the others. It is bounded so that a
 * flood of urgent messages starves no other connection.
 */
const URGENT_HEAD_START_MS = 100;

/**
 * When a socket that had been emptied delivers more bytes, the event loop has usually run in
 * between, so a new time slice begins without a yield. But the read may also have completed at
 * once, without the event loop running. So that such reads cannot starve the event loop, they begin
 * new slices for only this long after it is last known to have run.
 */
const MAX_YIELD_DELAY_MS = 16;

/**
 * How long a `grant` lasts. It lets the messages of one frame start together, so that their replies
 * share one write.
 */
const GRANT_MS = 1;

/**
 * A read loop or a stage, as one of the competitors for the thread in the scheduler's fair queue.
 */
export class ThreadUser extends FairFlow {
  /** Resolves the promise that `ThreadScheduler.wait` last returned for this user. */
  resume: () => void = () => {};
  /** For a read loop, when its socket last delivered bytes. */
  readAt = -Infinity;

  constructor(urgent: boolean) {
    super(urgent ? URGENT_HEAD_START_MS : 0);
  }
}

/**
 * A cooperative scheduler for the node's read loops and stages. Together they may keep the thread
 * for one time slice of about 2 ms, which a `grant` or a long handler can overrun. Then the
 * scheduler yields to the event loop, so that timers and sockets are served. Users that have more
 * work wait in a fair queue, which resumes first the user that has had the least thread time.
 */
export class ThreadScheduler {
  readonly #clock: Clock;
  readonly #timeSlice: TimeSlice;
  readonly #waiting = new FairQueue<ThreadUser>();
  /** Whether a time slice is over and the next has not begun. */
  #betweenSlices = false;
  /** The last time at which a user was known to be working. */
  #workedAt = -Infinity;
  /** When the event loop is last known for certain to have run. */
  #yieldedAt = -Infinity;
  /** When a read began the current time slice, or `-Infinity` if the slice began after a yield. */
  #sliceBeganAt = -Infinity;
  #grantedUntil = -Infinity;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#timeSlice = new TimeSlice(clock);
  }

  /**
   * Records that a socket has delivered bytes. If the event loop has evidently just run, a new time
   * slice begins without the cost of yielding. That is so after a period without work, or when a
   * socket that was emptied in this slice (`wasEmptied`) has delivered more.
   */
  onRead(user: ThreadUser, wasEmptied: boolean, now: number): void {
    const idled = now - this.#workedAt > TIME_SLICE_MS;
    if (idled) this.#yieldedAt = now;
    const waited = wasEmptied && user.readAt >= this.#sliceBeganAt;
    if (idled || waited && now - this.#yieldedAt < MAX_YIELD_DELAY_MS) {
      this.#timeSlice.begin(this.#sliceBeganAt = now);
    }
    user.readAt = now;
  }

  /** Lets handlers start for the next `GRANT_MS`, even if the time slice ends meanwhile. */
  grant(now: number): void {
    this.#grantedUntil = now + GRANT_MS;
  }

  /** Whether a handler may start now. If not, the caller may call `wait`. */
  allowsStart(now: number): boolean {
    return now < this.#grantedUntil || !this.isSliceOver(now);
  }

  /**
   * Whether the time slice is used up, so that the caller must `wait` before it does more work. The
   * first call that finds it used up also schedules the next slice.
   */
  isSliceOver(now: number): boolean {
    if (now > this.#workedAt) this.#workedAt = now;
    if (!this.#betweenSlices && this.#timeSlice.isOver(now)) this.#startNextSlice();
    return this.#betweenSlices;
  }

  /**
   * Resolves when `user` may work again. Call it only right after `isSliceOver` has returned true,
   * or `allowsStart` false. Otherwise no next slice is scheduled.
   */
  wait(user: ThreadUser): Promise<void> {
    this.#waiting.add(user);
    return new Promise((resolve) => user.resume = resolve);
  }

  /**
   * Yields to the event loop, and then resumes waiting users one at a time until the new slice is
   * used up. The time from resuming a user until its microtasks have run is charged to that user,
   * that is, counted against its fair share.
   */
  async #startNextSlice(): Promise<void> {
    const waiting = this.#waiting;
    this.#betweenSlices = true;
    await this.#timeSlice.next();
    this.#betweenSlices = false;
    let now = this.#yieldedAt = this.#clock.now();
    this.#sliceBeganAt = -Infinity;
    while (waiting.size > 0 && !this.isSliceOver(now)) {
      const [user, since] = [waiting.take()!, now];
      user.resume();
      await afterMicrotasks();
      waiting.charge(user, (now = this.#clock.now()) - since);
    }
    if (!this.#betweenSlices) waiting.resetDeficits();
  }
}
