import { List } from "../base/list.ts";
import type { Delivery } from "./delivery.ts";

/** A named queue of handlers, of which a limited number run at once. Unlimited stages have none. */
export class Stage {
  readonly name: string;
  readonly concurrency: number;
  running = 0;
  queued = 0;
  readonly #waiting = new List<Delivery>();
  readonly #run: (delivery: Delivery) => void;
  #pumping = false;

  /** Whatever `run` starts must end in one call of `leave`. */
  constructor(name: string, concurrency: number, run: (delivery: Delivery) => void) {
    this.name = name;
    this.concurrency = concurrency;
    this.#run = run;
  }

  /** The delivery that has waited longest. */
  get first(): Delivery | undefined {
    return this.#waiting.first;
  }

  /** Takes a place if one is free and nobody waits for it. */
  tryEnter(): boolean {
    if (this.running >= this.concurrency || this.queued > 0) return false;
    this.running++;
    return true;
  }

  wait(delivery: Delivery): void {
    this.#waiting.push(delivery);
    this.queued++;
  }

  withdraw(delivery: Delivery): void {
    this.#waiting.remove(delivery);
    this.queued--;
  }

  leave(): void {
    this.running--;
    // A loop, since synchronous handlers would otherwise nest as deep as the queue is long.
    if (this.#pumping) return;
    this.#pumping = true;
    for (let next; this.running < this.concurrency && (next = this.first) !== undefined;) {
      this.withdraw(next);
      this.running++;
      this.#run(next);
    }
    this.#pumping = false;
  }
}
