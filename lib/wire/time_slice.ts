// Cooperative time slicing. A loop that only awaits promises that are already resolved never
// returns to the event loop, so timers and sockets starve. Such loops use a `TimeSlice` to decide
// when to yield.

import type { Clock } from "../base/clock.ts";
import { nextTick } from "../base/real_time.ts";

/**
 * The length of a time slice in ms: how long a loop may run before it yields to the event loop. It
 * is not 0, because yielding before every write would send data too slowly to keep the peer busy.
 */
export const TIME_SLICE_MS = 2;

/**
 * Resolves after the queued microtasks have run. That is sooner and cheaper than waiting for the
 * next event-loop iteration, but it does not let timers or I/O run.
 */
export function afterMicrotasks(): Promise<void> {
  return new Promise(nextTick);
}

/** Tracks one loop's time slice, so that the loop knows when to yield to timers and sockets. */
export class TimeSlice {
  readonly #clock: Clock;
  #endsAt = -Infinity;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Starts a new time slice without yielding. Call it when the event loop has only just run. */
  begin(now: number): void {
    this.#endsAt = now + TIME_SLICE_MS;
  }

  /** Whether the current time slice is used up. */
  isOver(now: number = this.#clock.now()): boolean {
    return now >= this.#endsAt;
  }

  /** Yields until the next event-loop iteration, and then starts a new time slice. */
  async next(): Promise<void> {
    await this.#clock.nextTurn();
    this.begin(this.#clock.now());
  }

  /** Yields to the event loop if the time slice is used up, and otherwise only to microtasks. */
  wait(): Promise<void> {
    return this.isOver() ? this.next() : afterMicrotasks();
  }
}
