import type { Clock } from "../base/clock.ts";
import { FairQueue } from "../base/fair_queue.ts";
import { afterMicrotasks } from "../wire/pace.ts";
import { Bookings } from "./bookings.ts";
import type { InboundMessage } from "./inbound_message.ts";
import type { TurnTaker } from "./turns.ts";

/** Has connections whose handlers have booked the node's thread wait until it is free, and take turns. */
export class BookedTurns {
  readonly bookings: Bookings;
  readonly #clock: Clock;
  readonly #waiting = new FairQueue<TurnTaker>();
  /** Set while connections wait. It ends the sleep before the next of them goes on. */
  #wake: (() => void) | undefined = undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.bookings = new Bookings(clock);
  }

  /** Books the thread for a connection's handler. Returns whether the connection must now `wait`. */
  book(booker: TurnTaker, { registration, lifeMs }: InboundMessage, now: number): boolean {
    const ms = this.bookings.onStart(registration!.deferred, lifeMs, now);
    if (ms > 0) this.#waiting.charge(booker, ms);
    return ms > 0 && this.bookings.until > now;
  }

  /** Resolves when the thread is free, and it is this connection's turn. */
  wait(booker: TurnTaker): Promise<void> {
    this.#waiting.add(booker);
    const resumed = new Promise<void>((resolve) => booker.resume = resolve);
    if (this.#wake === undefined) this.#resumeAll();
    return resumed;
  }

  /** Lets every connection go on, and leaves no timer. */
  close(): void {
    this.bookings.close();
    this.#wake?.();
  }

  async #resumeAll(): Promise<void> {
    const waiting = this.#waiting;
    while (waiting.size > 0) {
      const aheadMs = this.bookings.until - this.#clock.now();
      const { promise, resolve } = Promise.withResolvers<void>();
      this.#wake = resolve;
      if (aheadMs > 1e-6) await promise.then(this.#clock.schedule(aheadMs, resolve));
      else {
        waiting.take()!.resume();
        await afterMicrotasks();
      }
    }
    waiting.forgive();
    this.#wake = undefined;
  }
}
