import { setImmediate } from "node:timers";
import type { Clock } from "../base/clock.ts";
import { DeadlineQueue, type Timed, UNQUEUED } from "../base/deadline_queue.ts";

/** The callbacks of one instant, in the order in which they were scheduled. */
interface Instant extends Timed {
  readonly callbacks: Set<() => void>;
}

function realTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

const EPOCH = Date.UTC(2025, 0, 1);

/**
 * A clock that jumps to the next timer whenever the program has nothing else to do, so that hours
 * pass in milliseconds and every run is the same. Time moves only inside `run`.
 */
export class VirtualClock implements Clock {
  readonly #queue = new DeadlineQueue<Instant>();
  readonly #instants = new Map<number, Instant>();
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
   * timer brings, such as real I/O, or if it takes more than `limitMs` of virtual time.
   */
  async run<T>(work: () => T | Promise<T>, limitMs: number = 24 * 3_600_000): Promise<T> {
    if (this.#running) throw new Error("The clock is running already");
    const limit = this.#now + limitMs;
    const result = Promise.resolve().then(work);
    let settled = false;
    result.then(() => settled = true, () => settled = true);
    this.#running = true;
    try {
      // A real turn of the event loop lets every promise that can settle do so.
      for (await realTurn(); !settled; await realTurn()) this.#step(limit);
    } finally {
      this.#running = false;
    }
    return await result;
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
          "The work passed its virtual time limit; wait with clock.sleep, not with real timers or I/O",
        );
      }
      this.#now = instant.deadline;
      instant.callbacks.delete(call);
      return call();
    }
    throw new Error("The work is stuck: it waits for something that no timer will bring");
  }
}
