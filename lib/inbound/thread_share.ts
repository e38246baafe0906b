import type { Clock } from "../base/clock.ts";
import type { Cost } from "./shedding.ts";
import { type Turns, TurnTaker } from "./turns.ts";

/** Messages of a frame that take less than this together are not parted, so their replies share a write. */
const UNBROKEN_MS = 1;

/** Handlers may start together until they are likely to compute for this long after settled promises. */
const GROUP_MS = 4;

/** How many settled promises in a row they are then given the time for. */
const MICROTASKS = 12;

/** What a verb computes in that time is measured anew once it has had no message for this long. */
const FORGET_MS = 100;

/** Says when one connection must stop starting handlers, and waits until it may go on. */
export class ThreadShare {
  readonly #clock: Clock;
  readonly #turns: Turns;
  readonly #taker: TurnTaker;
  #checkAt = -Infinity;
  /** The messages that have not ended since the last wait: how many, their likely cost, and the last one's verb. */
  #unended = 0;
  #unendedMs = 0;
  #lastCost: Cost | undefined = undefined;

  constructor(clock: Clock, turns: Turns, urgent: boolean) {
    this.#clock = clock;
    this.#turns = turns;
    this.#taker = new TurnTaker(urgent);
  }

  onRead(wasEmptied: boolean, now: number): void {
    this.#turns.onRead(this.#taker, wasEmptied, now);
  }

  /** Notes a message that was delivered and has not ended. Its handler may be about to compute. */
  onUnended(cost: Cost, now: number): void {
    if (now - cost.promptAt > FORGET_MS) cost.promptMs = GROUP_MS;
    cost.promptAt = now;
    this.#unended++;
    this.#unendedMs += cost.promptMs;
    this.#lastCost = cost;
  }

  /** Whether the connection must `wait` before the next message of its frame. */
  stopsInFrame(now: number): boolean {
    if (this.#unendedMs >= GROUP_MS) return true;
    if (now < this.#checkAt) return false;
    this.#checkAt = now + UNBROKEN_MS;
    return this.#turns.isOver(now);
  }

  /** Whether it must `wait` before its next frame. What one message alone goes on to do shows by then. */
  stopsAfterFrame(now: number): boolean {
    this.#checkAt = -Infinity;
    if (this.#unended === 1) this.#unended = this.#unendedMs = 0;
    return this.#unended > 0 || this.#turns.isOver(now);
  }

  async wait(now: number): Promise<void> {
    if (this.#unended > 0) {
      const [cost, since] = [this.#lastCost!, now];
      for (let left = MICROTASKS; left > 0; left--) await undefined;
      cost.promptAt = now = this.#clock.now();
      cost.promptMs = Math.max(cost.promptMs / 4, (now - since) / this.#unended);
      this.#unended = this.#unendedMs = 0;
    }
    if (this.#turns.isOver(now)) await this.#turns.wait(this.#taker);
    this.#checkAt = -Infinity;
  }
}
