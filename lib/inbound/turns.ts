import type { Clock } from "../base/clock.ts";
import { FairQueue, Party } from "../base/fair_queue.ts";
import { afterMicrotasks, Pace, TURN_MS } from "../wire/pace.ts";

/** Urgent connections go first for this long. After that, a flood on one starves no other. */
const URGENT_HEAD_START_MS = 100;

/** A connection or a stage, as it waits for the node's thread. */
export class TurnTaker extends Party {
  resume: () => void = () => {};

  constructor(urgent: boolean) {
    super(urgent ? URGENT_HEAD_START_MS : 0);
  }
}

/**
 * Shares the node's thread among its connections and stages. All of them together keep the event
 * loop for one turn, and those that want more then wait in a fair queue.
 */
export class Turns {
  readonly #clock: Clock;
  readonly #pace: Pace;
  readonly #waiting = new FairQueue<TurnTaker>();
  /** Whether a turn is over and the next has not begun. */
  #between = false;
  #workedAt = -Infinity;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#pace = new Pace(clock);
  }

  /** Notes that a socket has brought bytes. After a while with no work, that begins a turn. */
  onRead(now: number): void {
    if (now - this.#workedAt > TURN_MS) this.#pace.begin(now);
  }

  /** Whether the caller must `wait` before it does any more. */
  isOver(now: number): boolean {
    if (now > this.#workedAt) this.#workedAt = now;
    if (!this.#between && this.#pace.isOver(now)) this.#next();
    return this.#between;
  }

  /** Resolves at the taker's next turn. `isOver` must just have said so. */
  wait(taker: TurnTaker): Promise<void> {
    this.#waiting.add(taker);
    return new Promise((resolve) => taker.resume = resolve);
  }

  async #next(): Promise<void> {
    const waiting = this.#waiting;
    this.#between = true;
    await this.#pace.next();
    this.#between = false;
    for (let now = this.#clock.now(); waiting.size > 0 && !this.isOver(now);) {
      const [taker, since] = [waiting.take()!, now];
      taker.resume();
      await afterMicrotasks();
      waiting.charge(taker, (now = this.#clock.now()) - since);
    }
    if (!this.#between) waiting.forgive();
  }
}
