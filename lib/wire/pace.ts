import type { Clock } from "../base/clock.ts";
import { nextTick } from "../base/real_time.ts";

/** How long work may keep the event loop. A turn before each write would starve the peer. */
export const TURN_MS = 2;

/** Resolves once the microtasks have run, which is sooner and cheaper than a turn of the event loop. */
export function afterMicrotasks(): Promise<void> {
  return new Promise(nextTick);
}

/** Says when work that could go on at once must let timers and sockets have a turn. */
export class Pace {
  readonly #clock: Clock;
  #endsAt = -Infinity;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Starts a turn, for work that knows that the event loop has just had one. */
  begin(now: number): void {
    this.#endsAt = now + TURN_MS;
  }

  isOver(now: number = this.#clock.now()): boolean {
    return now >= this.#endsAt;
  }

  /** Resolves at the start of the next turn. */
  async next(): Promise<void> {
    await this.#clock.nextTurn();
    this.begin(this.#clock.now());
  }

  /** Resolves when the next write may begin. */
  wait(): Promise<void> {
    return this.isOver() ? this.next() : afterMicrotasks();
  }
}
