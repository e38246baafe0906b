import { nextTick } from "node:process";
import type { Clock } from "../base/clock.ts";

/** About a millisecond of writing. A turn before each write would let reads go first, and starve the peer. */
const BYTES_PER_TURN = 2 << 20;

/** Resolves once the microtasks have run, which is sooner and cheaper than a turn of the event loop. */
export function afterMicrotasks(): Promise<void> {
  return new Promise(nextTick);
}

/** Gives timers and other connections their turns while one connection writes in bulk. */
export class Pace {
  readonly #clock: Clock;
  #bytes = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Whether `wait` would take a turn. */
  get due(): boolean {
    return this.#bytes >= BYTES_PER_TURN;
  }

  /** Notes a write. */
  count(bytes: number): void {
    this.#bytes += bytes;
  }

  /** Resolves when the next write may begin. */
  wait(): Promise<void> {
    if (!this.due) return afterMicrotasks();
    this.#bytes = 0;
    return this.#clock.nextTurn();
  }
}
