import type { Clock } from "../../base/clock.ts";
import { FairFlow, FairQueue } from "../../base/fair_queue.ts";
import { afterMicrotasks, Pace, TURN_MS } from "../../wire/pace.ts";

/** Urgent connections go first for this long. After that, a flood on one starves no other. */
const URGENT_HEAD_START_MS = 100;

/** A read that seems to have waited may not have, so such reads put a turn off for only this long. */
const MAX_YIELD_DELAY_MS = 16;

/** A grant lasts this long. The messages of a frame start together, so their replies share a write. */
const GRANT_MS = 1;

/** A connection or a stage, as it waits for the node's thread. */
export class ThreadUser extends FairFlow {
  resume: () => void = () => {};
  readAt = -Infinity;

  constructor(urgent: boolean) {
    super(urgent ? URGENT_HEAD_START_MS : 0);
  }
}

/**
 * Shares the node's thread among its connections and stages. All of them together keep the event
 * loop for one turn, and those that want more then wait in a fair queue.
 */
export class ThreadScheduler {
  readonly #clock: Clock;
  readonly #pace: Pace;
  readonly #waiting = new FairQueue<ThreadUser>();
  /** Whether a turn is over and the next has not begun. */
  #betweenSlices = false;
  #workedAt = -Infinity;
  /** When the event loop last had a turn: surely, and probably. */
  #yieldedAt = -Infinity;
  #sliceBeganAt = -Infinity;
  #grantedUntil = -Infinity;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#pace = new Pace(clock);
  }

  /**
   * Notes that a socket has brought bytes, which begins a turn if the event loop must have had one:
   * after a while with no work, or when a socket that was emptied in this turn has more.
   */
  onRead(user: ThreadUser, wasEmptied: boolean, now: number): void {
    const idled = now - this.#workedAt > TURN_MS;
    if (idled) this.#yieldedAt = now;
    const waited = wasEmptied && user.readAt >= this.#sliceBeganAt;
    if (idled || waited && now - this.#yieldedAt < MAX_YIELD_DELAY_MS) {
      this.#pace.begin(this.#sliceBeganAt = now);
    }
    user.readAt = now;
  }

  /** Lets handlers start for a moment from now, even if the turn ends meanwhile. */
  grant(now: number): void {
    this.#grantedUntil = now + GRANT_MS;
  }

  /** Whether a handler may start. If not, the caller may `wait`. */
  allowsStart(now: number): boolean {
    return now < this.#grantedUntil || !this.isSliceOver(now);
  }

  /** Whether the caller must `wait` before it does any more. */
  isSliceOver(now: number): boolean {
    if (now > this.#workedAt) this.#workedAt = now;
    if (!this.#betweenSlices && this.#pace.isOver(now)) this.#startNextSlice();
    return this.#betweenSlices;
  }

  /** Resolves at the user's next turn. `isOver` must just have said so. */
  wait(user: ThreadUser): Promise<void> {
    this.#waiting.add(user);
    return new Promise((resolve) => user.resume = resolve);
  }

  async #startNextSlice(): Promise<void> {
    const waiting = this.#waiting;
    this.#betweenSlices = true;
    await this.#pace.next();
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
