import type { Clock } from "../base/clock.ts";
import { EVERY_MS, type HandlerBatch, SEVERAL } from "./handler_batch.ts";

/** How often it looks while a verb has a limit. */
const LIMITED_EVERY_MS = 2;

/** A verb with no limit is watched until this long after its last start. */
const WATCH_MS = 250;

/** Measures a thread's stalls by how late a timer rings, for the verbs whose handlers await. */
export class StallWatch {
  readonly #clock: Clock;
  readonly #watched = new Set<HandlerBatch>();
  #startedAt = 0;
  #dueAt = Infinity;
  #cancel: (() => void) | undefined = undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Notes a handler that has returned a promise. Returns the number of its batch. */
  onStart(batch: HandlerBatch, lifeMs: number, now: number): number {
    // After a stall, sockets may be read before timers ring.
    if (now > this.#dueAt + EVERY_MS) this.#look();
    batch.onStart(lifeMs, this.#startedAt = now);
    if (batch.running >= SEVERAL && !batch.watched) {
      batch.watched = true;
      this.#watched.add(batch);
      if (this.#cancel === undefined) this.#lookIn(EVERY_MS, now);
    }
    return batch.number;
  }

  /** Ends every limit, and leaves no timer. */
  close(): void {
    this.#cancel?.();
    this.#cancel = () => {};
    this.#dueAt = Infinity;
    for (const batch of this.#watched) batch.lift(this.#clock.now());
  }

  readonly #look = (): void => {
    const now = this.#clock.now();
    let limited = false;
    for (const batch of this.#watched) {
      batch.onFree(Math.max(0, now - this.#dueAt), now);
      if (batch.limit < Infinity) limited = true;
      else if (now - this.#startedAt > WATCH_MS) batch.watched = !this.#watched.delete(batch);
    }
    this.#cancel!();
    this.#cancel = undefined;
    this.#dueAt = Infinity;
    if (this.#watched.size > 0) this.#lookIn(limited ? LIMITED_EVERY_MS : EVERY_MS, now);
  };

  /** A service's timers would not do here: after a hold-up they ring late on purpose. */
  #lookIn(delayMs: number, now: number): void {
    this.#dueAt = now + delayMs;
    this.#cancel = this.#clock.schedule(delayMs, this.#look);
  }
}
