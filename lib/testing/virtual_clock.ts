import { AsyncLocalStorage } from "node:async_hooks";
import { assertInvariant } from "../base/assert.ts";
import { checkDuration } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";
import { DeadlineQueue, type Timed, UNQUEUED } from "../base/deadline_queue.ts";
import { realNow } from "../base/real_time.ts";
import { realPause, realTurn, RealWork } from "./real_work.ts";

/** The callbacks that are due at one virtual time, in the order in which they were scheduled. */
interface Instant extends Timed {
  readonly callbacks: Set<() => void>;
}

/** The wall-clock date at virtual time 0. */
const EPOCH = Date.UTC(2025, 0, 1);
/**
 * How long, in real ms, `run` waits for a real timer or real I/O that was not wrapped in `real`.
 * Short work, such as a dynamic import, finishes within it. Longer work is reported as an error,
 * unless it began before `run` fired its first virtual timer. Such early work is taken to be part
 * of the test's setup, and is ignored.
 */
const UNDECLARED_WORK_TIMEOUT_MS = 1000;

/**
 * A simulated clock that jumps to the next timer whenever the program has nothing else to do. Hours
 * of virtual time pass in milliseconds, and every run is the same. Time advances only inside `run`.
 */
export class VirtualClock implements Clock {
  readonly #queue = new DeadlineQueue<Instant>();
  readonly #instants = new Map<number, Instant>();
  /** The unfinished calls of `real`, each with the real time by which it must finish. */
  readonly #realCalls = new Set<{ readonly deadline: number }>();
  /** The call of `real` inside which the current code is running, if any. */
  readonly #insideReal = new AsyncLocalStorage<{ readonly deadline: number }>();
  #now = 0;
  #running = false;

  /** How many callbacks are scheduled. */
  get pendingTimers(): number {
    return [...this.#instants.values()].reduce((sum, { callbacks }) => sum + callbacks.size, 0);
  }

  /** The virtual milliseconds since the clock was made. */
  now(): number {
    return this.#now;
  }

  /** The virtual wall-clock time in ms since 1970. It starts at the beginning of 2025, UTC. */
  wallTime(): number {
    return EPOCH + Math.floor(this.#now);
  }

  /** Calls `callback` after `delayMs` of virtual time. Returns a function that cancels the call. */
  schedule(delayMs: number, callback: () => void): () => void {
    const deadline = this.#now + Math.max(0, delayMs);
    let instant = this.#instants.get(deadline);
    if (instant === undefined) {
      this.#instants.set(deadline, instant = { deadline, slot: UNQUEUED, callbacks: new Set() });
      this.#queue.add(instant);
    }
    const call = (): void => callback();
    const { callbacks } = instant;
    callbacks.add(call);
    return () => void callbacks.delete(call);
  }

  /**
   * Resolves after every callback that is already due has run. It simulates an event-loop
   * iteration.
   */
  nextTurn(): Promise<void> {
    return this.sleep(0);
  }

  /** Resolves after `delayMs` of virtual time. */
  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.schedule(delayMs, resolve));
  }

  /**
   * Runs real asynchronous work, such as a hash or a file write, and keeps virtual time stopped
   * until it finishes. Concurrent calls resolve in the order in which they were made, however long
   * each took, so a run stays deterministic.
   *
   * `work` must not wait for virtual time, which would deadlock. `run` rejects if `work` takes more
   * than `limitMs` of real time.
   */
  async real<T>(work: () => T | PromiseLike<T>, limitMs: number = 60_000): Promise<T> {
    const call = { deadline: realNow() + checkDuration("limitMs", limitMs) };
    // Outside `run` there is no virtual time to stop. A call that is nested in another call of
    // `real` also runs directly: waiting for the clock would deadlock, because the clock stays
    // stopped until the outer call finishes.
    if (!this.#running || this.#realCalls.has(this.#insideReal.getStore()!)) return await work();
    // Scheduling this before the work starts fixes the order in which the calls resolve.
    const resumed = this.nextTurn();
    this.#realCalls.add(call);
    const result = this.#insideReal.run(call, async (): Promise<T> => await work());
    await Promise.allSettled([result]);
    this.#realCalls.delete(call);
    await resumed;
    return await result;
  }

  /**
   * Returns a view of this clock whose wall-clock time is shifted by `offsetMs()`. Give it to a
   * node to simulate clock skew.
   */
  skewed(offsetMs: () => number): Clock {
    return {
      now: (): number => this.now(),
      wallTime: (): number => this.wallTime() + offsetMs(),
      schedule: (delayMs: number, callback: () => void): () => void =>
        this.schedule(delayMs, callback),
      nextTurn: (): Promise<void> => this.nextTurn(),
    };
  }

  /**
   * Runs `work`, and advances virtual time until `work` settles. It also rejects in these cases:
   * - `work` is still waiting, and no virtual timer is left.
   * - Real I/O or a real timer outside {@link VirtualClock.real} lasts more than a second. Work
   *   that began before the first virtual timer fired is exempt: after that second, it is ignored.
   * - `work` takes more than `limitMs` of virtual time.
   */
  async run<T>(work: () => T | Promise<T>, limitMs: number = 24 * 3_600_000): Promise<T> {
    if (this.#running) throw new Error("The clock is running already");
    const limit = this.#now + limitMs;
    const result = Promise.resolve().then(work);
    let settled = false;
    result.then(() => settled = true, () => settled = true);
    const realWork = new RealWork();
    this.#running = true;
    try {
      for (let first = true;; first = false) {
        await realTurn();
        if (this.#realCalls.size > 0 || realWork.pending() !== undefined) {
          await this.#waitForRealWork(realWork, first, () => settled);
        }
        if (settled) break;
        this.#step(limit);
      }
    } finally {
      this.#running = false;
      this.#realCalls.clear();
      realWork.stop();
    }
    return await result;
  }

  /**
   * Waits until no real timer or I/O is pending. Advancing virtual time earlier could fire the
   * timeout of the very code that is waiting for that work.
   */
  async #waitForRealWork(
    realWork: RealWork,
    first: boolean,
    settled: () => boolean,
  ): Promise<void> {
    for (let giveUpAt = realNow() + UNDECLARED_WORK_TIMEOUT_MS; !settled();) {
      const pending = realWork.pending();
      if (this.#realCalls.size > 0) {
        if ([...this.#realCalls].some(({ deadline }) => deadline < realNow())) {
          throw new Error(
            "The work in clock.real passed its limit; does it wait for virtual time?",
          );
        }
        giveUpAt = realNow() + UNDECLARED_WORK_TIMEOUT_MS;
      } else if (pending === undefined) return;
      else if (realNow() > giveUpAt) {
        // Long-lived work that started before the first virtual timer fired is taken to be part of
        // the test's setup, such as a watchdog timer, and is ignored from now on.
        if (first) return realWork.ignorePending();
        throw new Error(`Use clock.sleep or clock.real, since the work waits for ${pending}`);
      }
      await realPause();
      await realTurn();
    }
  }

  /**
   * Advances to the earliest scheduled callback and runs it. Throws if there is none up to `limit`.
   */
  #step(limit: number): void {
    for (let instant; (instant = this.#queue.takeDue(Infinity)) !== undefined;) {
      const [call] = instant.callbacks;
      if (call === undefined) {
        this.#instants.delete(instant.deadline);
        continue;
      }
      this.#queue.add(instant);
      if (instant.deadline > limit) {
        throw new Error(
          "The work passed its virtual time limit; wait for real timers or real I/O with clock.real",
        );
      }
      assertInvariant(instant.deadline >= this.#now, "virtual time never goes backwards");
      this.#now = instant.deadline;
      instant.callbacks.delete(call);
      return call();
    }
    throw new Error(
      "The work is stuck: it waits for something that no timer will bring; " +
        "wait for real I/O with clock.real",
    );
  }
}
