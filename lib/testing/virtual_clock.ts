import { AsyncLocalStorage } from "node:async_hooks";
import { checkDuration } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";
import { DeadlineQueue, type Timed, UNQUEUED } from "../base/deadline_queue.ts";
import { realNow } from "../base/real_time.ts";
import { realPause, realTurn, RealWork } from "./real_work.ts";

/** The callbacks of one instant, in the order in which they were scheduled. */
interface Instant extends Timed {
  readonly callbacks: Set<() => void>;
}

const EPOCH = Date.UTC(2025, 0, 1);
/** How long the clock stands still for real work that was not declared. */
const GRACE_MS = 1000;

/**
 * A clock that jumps to the next timer whenever the program has nothing else to do, so that hours
 * pass in milliseconds and every run is the same. Time moves only inside `run`.
 */
export class VirtualClock implements Clock {
  readonly #queue = new DeadlineQueue<Instant>();
  readonly #instants = new Map<number, Instant>();
  /** The calls of `real` that have not finished, each with its real deadline. */
  readonly #declared = new Set<{ readonly deadline: number }>();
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

  /** The virtual date, which starts in 2025. */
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

  /** Resolves after all that is due now. */
  nextTurn(): Promise<void> {
    return this.sleep(0);
  }

  /** Resolves after `delayMs` of virtual time. */
  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.schedule(delayMs, resolve));
  }

  /**
   * Waits for real work, such as a hash or a write to a file, while virtual time stands still.
   * Results come in the order of the calls, however long each took, so a run still replays.
   * `work` must not wait for virtual time: `run` rejects once it has taken `limitMs` of real time.
   */
  async real<T>(work: () => T | PromiseLike<T>, limitMs: number = 60_000): Promise<T> {
    const call = { deadline: realNow() + checkDuration("limitMs", limitMs) };
    // A nested call cannot wait for its turn, which comes only after the outer one has finished.
    if (!this.#running || this.#declared.has(this.#insideReal.getStore()!)) return await work();
    const turn = this.nextTurn();
    this.#declared.add(call);
    const result = this.#insideReal.run(call, async (): Promise<T> => await work());
    await Promise.allSettled([result]);
    this.#declared.delete(call);
    await turn;
    return await result;
  }

  /** A view of this clock whose date is off by `offsetMs()`, for a node with a skewed clock. */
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
   * Runs `work`, moving time on until it settles. It rejects if `work` waits for something that no
   * timer brings, if real I/O or a real timer outside {@link VirtualClock.real} lasts more than a
   * second, or if it takes more than `limitMs` of virtual time.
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
        if (this.#declared.size > 0 || realWork.pending() !== undefined) {
          await this.#standStill(realWork, first, () => settled);
        }
        if (settled) break;
        this.#step(limit);
      }
    } finally {
      this.#running = false;
      this.#declared.clear();
      realWork.stop();
    }
    return await result;
  }

  /** Waits until no real work is left, since a step might be the timeout of whatever awaits it. */
  async #standStill(realWork: RealWork, first: boolean, settled: () => boolean): Promise<void> {
    for (let giveUpAt = realNow() + GRACE_MS; !settled();) {
      const pending = realWork.pending();
      if (this.#declared.size > 0) {
        if ([...this.#declared].some(({ deadline }) => deadline < realNow())) {
          throw new Error(
            "The work in clock.real passed its limit; does it wait for virtual time?",
          );
        }
        giveUpAt = realNow() + GRACE_MS;
      } else if (pending === undefined) return;
      else if (realNow() > giveUpAt) {
        // What lasts from before the first step is no handler's: a watchdog, say.
        if (first) return realWork.ignorePending();
        throw new Error(`Use clock.sleep or clock.real, since the work waits for ${pending}`);
      }
      await realPause();
      await realTurn();
    }
  }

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
