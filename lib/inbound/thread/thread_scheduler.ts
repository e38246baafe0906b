import type { Clock } from "../../base/clock.ts";
import { FairFlow, FairQueue } from "../../base/fair_queue.ts";
import { afterMicrotasks, Pace, TURN_MS } from "../../wire/pace.ts";

/** Urgent connections go first for this long. After that, a flood on one starves no other. */
const URGENT_HEAD_START_MS = 100;

/** A read that seems to have waited may not have, so such reads put a turn off for only this long. */
const MAX_PUT_OFF_MS = 16;

/** A grant lasts this long. The messages of a frame start together, so their replies share a write. */
const UNBROKEN_MS = 1;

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
  #between = false;
  #workedAt = -Infinity;
  /** When the event loop last had a turn: surely, and probably. */
  #turnedAt = -Infinity;
  #beganAt = -Infinity;
  #unbrokenUntil = -Infinity;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#pace = new Pace(clock);
  }

  /**
   * Notes that a socket has brought bytes, which begins a turn if the event loop must have had one:
   * after a while with no work, or when a socket that was emptied in this turn has more.
   */
  onRead(taker: ThreadUser, wasEmptied: boolean, now: number): void {
    const idled = now - this.#workedAt > TURN_MS;
    if (idled) this.#turnedAt = now;
    const waited = wasEmptied && taker.readAt >= this.#beganAt;
    if (idled || waited && now - this.#turnedAt < MAX_PUT_OFF_MS) {
      this.#pace.begin(this.#beganAt = now);
    }
    taker.readAt = now;
  }

  /** Lets handlers start for a moment from now, even if the turn ends meanwhile. */
  grant(now: number): void {
    this.#unbrokenUntil = now + UNBROKEN_MS;
  }

  /** Whether a handler may start. If not, the caller may `wait`. */
  allowsStart(now: number): boolean {
    return now < this.#unbrokenUntil || !this.isOver(now);
  }

  /** Whether the caller must `wait` before it does any more. */
  isOver(now: number): boolean {
    if (now > this.#workedAt) this.#workedAt = now;
    if (!this.#between && this.#pace.isOver(now)) this.#next();
    return this.#between;
  }

  /** Resolves at the taker's next turn. `isOver` must just have said so. */
  wait(taker: ThreadUser): Promise<void> {
    this.#waiting.add(taker);
    return new Promise((resolve) => taker.resume = resolve);
  }

  async #next(): Promise<void> {
    const waiting = this.#waiting;
    this.#between = true;
    await this.#pace.next();
    this.#between = false;
    let now = this.#turnedAt = this.#clock.now();
    this.#beganAt = -Infinity;
    while (waiting.size > 0 && !this.isOver(now)) {
      const [taker, since] = [waiting.take()!, now];
      taker.resume();
      await afterMicrotasks();
      waiting.charge(taker, (now = this.#clock.now()) - since);
    }
    if (!this.#between) waiting.resetDeficits();
  }
}
