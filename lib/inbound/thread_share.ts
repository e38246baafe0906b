import type { Clock } from "../base/clock.ts";
import { afterMicrotasks, TURN_MS } from "../wire/pace.ts";
import type { BookedTurns } from "./booked_turns.ts";
import type { InboundMessage } from "./inbound_message.ts";
import { type Turns, TurnTaker } from "./turns.ts";

/** Messages of a frame that take less than this together are not parted, so their replies share a write. */
const UNBROKEN_MS = 1;

/**
 * Says when one connection must stop starting handlers: because the turn is over, because they may
 * be about to compute after a settled promise, or because they have booked the thread.
 */
export class ThreadShare {
  readonly #clock: Clock;
  readonly #turns: Turns;
  readonly #bookedTurns: BookedTurns;
  readonly #taker: TurnTaker;
  readonly #booker: TurnTaker;
  #overbooked = false;
  #checkAt = -Infinity;
  /** How many of its messages have not ended since the microtasks ran, and how many may. */
  #unended = 0;
  #mostUnended = 1;

  constructor(clock: Clock, turns: Turns, bookedTurns: BookedTurns, urgent: boolean) {
    this.#clock = clock;
    this.#turns = turns;
    this.#bookedTurns = bookedTurns;
    this.#taker = new TurnTaker(urgent);
    this.#booker = new TurnTaker(urgent);
  }

  onRead(wasEmptied: boolean, now: number): void {
    this.#turns.onRead(this.#taker, wasEmptied, now);
  }

  /** Notes a message that was delivered and has not ended. */
  onUnended(): void {
    this.#unended++;
  }

  /** Books the thread for a handler that has no stage and has returned a promise. */
  book(message: InboundMessage, now: number): void {
    this.#overbooked = this.#bookedTurns.book(this.#booker, message, now);
  }

  /** Whether the connection must `wait` before the next message of its frame. */
  stopsInFrame(now: number): boolean {
    if (this.#overbooked || this.#unended >= this.#mostUnended) return true;
    if (now < this.#checkAt) return false;
    this.#checkAt = now + UNBROKEN_MS;
    return this.#turns.isOver(now);
  }

  /** Whether it must `wait` before its next frame. What one message alone goes on to do shows by then. */
  stopsAfterFrame(now: number): boolean {
    this.#checkAt = -Infinity;
    if (this.#unended === 1) this.#unended = 0;
    return this.#overbooked || this.#unended > 0 || this.#turns.isOver(now);
  }

  async wait(now: number): Promise<void> {
    if (this.#unended > 0) {
      const since = now;
      await afterMicrotasks();
      now = this.#clock.now();
      // Next time, as many may start as fit in a turn.
      const fitting = this.#unended * TURN_MS / (now - since);
      const grown = Math.max(this.#mostUnended, 4 * this.#unended);
      this.#mostUnended = Math.max(1, Math.min(fitting, grown));
      this.#unended = 0;
    }
    if (this.#overbooked) await this.#bookedTurns.wait(this.#booker);
    else if (this.#turns.isOver(now)) await this.#turns.wait(this.#taker);
    this.#overbooked = false;
    this.#checkAt = -Infinity;
  }
}
