// Shares a service's thread between its feeds and all other work. Scheduling has two levels: the
// scheduler in this file gives each connection a time slice, and the connection's `FeedOutbox`
// divides that slice among its feeds.

import type { Uses } from "../../node/parts.ts";
import { afterMicrotasks, TIME_SLICE_MS } from "../../wire/time_slice.ts";

type Needs = Uses<"clock" | "scope">;

/** The length of a time slice: how long one connection or feed may work before the next may. */
export const SLICE_MS = 1;

/** A connection that has work to do. */
export interface Scheduled {
  /** Works for about one time slice. It never rejects. */
  work(): Promise<void>;
}

/**
 * Runs connections round-robin. Each gets `SLICE_MS` at a time. Whenever their work adds up to the
 * longer `TIME_SLICE_MS`, the scheduler yields to the event loop, so that timers and other sockets
 * are not delayed.
 */
export class FeedScheduler {
  readonly #parts: Needs;
  readonly #queue = new Set<Scheduled>();
  #running = false;
  /** How long feeds have worked since the scheduler last yielded to the event loop. */
  #usedMs = 0;

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  /**
   * Queues a connection, unless it is queued already. It runs after the current microtasks at the
   * earliest.
   */
  add(connection: Scheduled): void {
    this.#queue.add(connection);
    if (this.#running) return;
    this.#running = true;
    this.#parts.scope.run(() => this.#run());
  }

  async #run(): Promise<void> {
    const { clock } = this.#parts;
    await afterMicrotasks();
    // A Set's iterator also visits what is added later, so a connection can queue itself again.
    for (const connection of this.#queue) {
      this.#queue.delete(connection);
      const began = clock.now();
      await connection.work();
      if ((this.#usedMs += clock.now() - began) < TIME_SLICE_MS) continue;
      await clock.nextTurn();
      this.#usedMs = 0;
    }
    this.#running = false;
  }
}
