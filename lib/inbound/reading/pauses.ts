import type { Timer } from "../../base/timers.ts";
import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";

type Needs = Uses<"clock" | "timers">;

/** How often a node that is being sent to checks that it is running. A shorter pause may be missed. */
export const TICK_MS = 500;

/** How often it checks while messages seem to have waited, and for how long after the last. */
const CLOSE_TICK_MS = 20;
const CLOSE_FOR_MS = 500;

/** A tick that is later than this shows a pause, and a frame this soon after one waited through it. */
const SLACK_MS = 20;
const AFTER_MS = 100;

/**
 * Notices when this process was frozen or blocked. Timestamps alone cannot tell that from a sender
 * that was suspended, whose messages look as old and are fresh.
 */
export class Pauses {
  readonly #parts: Needs;
  #readers = 0;
  #timer: Timer | undefined;
  #tickedAt = 0;
  #tickMs = TICK_MS;
  #closelyUntil = -Infinity;
  #began = 0;
  #endedAt = -Infinity;

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  /** Watches for as long as the link is open. */
  watch(link: Link): void {
    if (this.#readers++ === 0) this.#tick(this.#parts.clock.now());
    link.observe({
      onClose: () => --this.#readers === 0 && this.#parts.timers.cancel(this.#timer),
    });
  }

  /** Has short pauses noticed too, for a while. */
  lookClosely(now: number): void {
    this.#closelyUntil = now + CLOSE_FOR_MS;
    if (this.#tickMs === TICK_MS && this.#readers > 0) this.#tick(now);
  }

  /** When the process was last seen running, if it has just come out of a pause. */
  since(now: number): number | undefined {
    if (now - this.#tickedAt > this.#tickMs + SLACK_MS) {
      // Pauses with less than a tick between them count as one.
      if (this.#tickedAt - this.#endedAt > CLOSE_TICK_MS) this.#began = this.#tickedAt;
      this.#endedAt = this.#tickedAt = now;
    }
    return now - this.#endedAt < AFTER_MS ? this.#began : undefined;
  }

  #tick(now: number): void {
    const { timers, clock } = this.#parts;
    this.#tickedAt = now;
    this.#tickMs = now < this.#closelyUntil ? CLOSE_TICK_MS : TICK_MS;
    timers.cancel(this.#timer);
    this.#timer = timers.after(this.#tickMs, () => {
      const now = clock.now();
      this.since(now);
      this.#tick(now);
    });
  }
}
