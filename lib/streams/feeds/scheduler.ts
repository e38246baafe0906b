// Shares a service's thread between its feeds and everything else. Connections take turns here,
// and the feeds of one connection take turns in its `Outbox`.

import type { Uses } from "../../node/parts.ts";
import { afterMicrotasks, TURN_MS } from "../../wire/pace.ts";

type Needs = Uses<"clock" | "scope">;

/** How long one connection, or one feed, may work before the next has its turn. */
export const SLICE_MS = 1;

/** A connection that has work to do. */
export interface Scheduled {
  /** Works for about one slice. It never rejects. */
  work(): Promise<void>;
}

/** Runs connections round-robin, and yields to the event loop after each `TURN_MS` of their work. */
export class FeedScheduler {
  readonly #parts: Needs;
  readonly #queue = new Set<Scheduled>();
  #running = false;
  /** How long feeds have worked since this last yielded to the event loop. */
  #usedMs = 0;

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  /** Queues a connection, unless it is queued already. Its turn comes after the current microtasks. */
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
      if ((this.#usedMs += clock.now() - began) < TURN_MS) continue;
      await clock.nextTurn();
      this.#usedMs = 0;
    }
    this.#running = false;
  }
}
