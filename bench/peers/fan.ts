// What the rows for a topic share. A call asks the server to publish some items, one by one, and
// resolves when every subscriber has had them all.

import { checkItem } from "./items.ts";
import type { Call } from "./peer.ts";

export const SUBSCRIBERS = 1000;

/** How many items one call has published. */
export const ITEMS_PER_BURST = 10;

/** Counts deliveries, and checks that each subscriber gets every item in order. */
export class Audience {
  readonly #calls: (() => void)[] = [];
  /** For each burst that is not complete, oldest first: how many subscribers have had all of it. */
  readonly #reached: number[] = [];
  #completed = 0;

  /** Returns the function that one subscriber calls with each item. */
  subscriber(): (item: Uint8Array) => void {
    let index = 0;
    return (item) => {
      checkItem(item, index++);
      if (index % ITEMS_PER_BURST > 0) return;
      if (++this.#reached[index / ITEMS_PER_BURST - 1 - this.#completed] < SUBSCRIBERS) return;
      this.#completed++;
      this.#reached.shift();
      this.#calls.shift()!();
    };
  }

  /** `ask` has the server publish one burst. */
  call(ask: () => unknown): Call {
    return (payload) =>
      new Promise((resolve) => {
        this.#calls.push(() => resolve(payload));
        this.#reached.push(0);
        ask();
      });
  }
}
