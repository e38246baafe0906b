import type { Timer } from "../base/timers.ts";
import type { Link } from "../connect/link.ts";
import type { Uses } from "../node/parts.ts";

type Needs = Uses<"clock" | "timers">;

/** How often a node that is being sent to checks that it is running. A shorter pause may be missed. */
const TICK_MS = 500;

/** A tick that is later than this shows a pause, and a frame this soon after one waited through it. */
const SLACK_MS = 100;

/** Notices when this process was frozen or blocked, since messages then arrive unseen. */
export class Pauses {
  readonly #parts: Needs;
  #readers = 0;
  #timer: Timer | undefined;
  #tickedAt = 0;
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

  /** When the process was last seen running, if it has just come out of a pause. */
  since(now: number): number | undefined {
    if (now - this.#tickedAt > TICK_MS + SLACK_MS) {
      this.#began = this.#tickedAt;
      this.#endedAt = this.#tickedAt = now;
    }
    return now - this.#endedAt < SLACK_MS ? this.#began : undefined;
  }

  #tick(now: number): void {
    const { timers, clock } = this.#parts;
    this.#tickedAt = now;
    this.#timer = timers.after(TICK_MS, () => {
      const now = clock.now();
      this.since(now);
      this.#tick(now);
    });
  }
}
