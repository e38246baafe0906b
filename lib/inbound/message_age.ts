import type { Clock } from "../base/clock.ts";

/** A sender's clock that is further off than this is not believed, even with `trustClocks`. */
const MAX_TRUSTED_SKEW_MS = 15 * 60_000;

/** A connection whose messages are at most this old has caught up. */
const CAUGHT_UP_MS = 20;

/**
 * Works out, for one connection, when each message's life began on this node's clock.
 *
 * That is its arrival. But while a connection is not being read, or the process is paused, messages arrive unseen in the
 * kernel's buffers, and counting from the read would give a whole stale backlog a fresh life. So
 * their arrivals are reckoned from the gaps between their timestamps, which needs no agreement
 * between the two clocks.
 */
export class MessageAge {
  readonly #clock: Clock;
  readonly #trustClocks: boolean;
  #frameAt = 0;
  #behind = false;
  /** While it is behind because of a pause, no message arrived before this. */
  #floor = -Infinity;
  #lastArrival = 0;
  #lastCreatedAt: number | undefined;

  /** `stamp` is the sender's timestamp now, if its hello has told it. */
  constructor(clock: Clock, trustClocks: boolean, stamp: number | undefined) {
    this.#lastArrival = clock.now();
    this.#lastCreatedAt = trustClocks ? undefined : stamp;
    this.#clock = clock;
    this.#trustClocks = trustClocks;
  }

  /** A frame has come, after a wait of `waitedMs` for it. `pausedAt` is set just after a pause. */
  onFrame(now: number, waitedMs: number, pausedAt: number | undefined): void {
    this.#frameAt = now;
    if (pausedAt !== undefined) {
      if (!this.#behind) this.#floor = pausedAt;
      this.#behind = true;
    } else if (waitedMs > CAUGHT_UP_MS || now - this.#lastArrival < CAUGHT_UP_MS) {
      this.#behind = false;
      this.#floor = -Infinity;
    }
  }

  /** Reading has been held up. */
  onThrottled(): void {
    this.#behind = true;
  }

  /** `createdAt` is the low 32 bits of the sender's wall clock. */
  bornAt(createdAt: number, now: number): number {
    const last = this.#lastCreatedAt;
    this.#lastCreatedAt = createdAt;
    this.#lastArrival = this.#behind && last !== undefined
      ? Math.min(
        this.#frameAt,
        Math.max(this.#floor, this.#lastArrival + Math.max(0, createdAt - last | 0)),
      )
      : this.#frameAt;
    if (!this.#trustClocks) return this.#lastArrival;
    const age = this.#clock.wallTime() - createdAt | 0;
    return age < 0 || age > MAX_TRUSTED_SKEW_MS ? this.#lastArrival : now - age;
  }
}
