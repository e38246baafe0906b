import type { Timer } from "../../base/timers.ts";
import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";

type Needs = Uses<"clock" | "timers">;

/** The normal interval of the timer. A pause that is shorter than this may be missed. */
export const TICK_MS = 500;

/** The interval of the timer while messages seem to have waited in their sockets. */
const FAST_TICK_MS = 20;
/** How long the fast interval stays in use after the last message that seemed to have waited. */
const FAST_FOR_MS = 500;

/** A tick that fires more than this long after it was due shows that the process was paused. */
const SLACK_MS = 20;
/** Data that is read within this time after a pause is assumed to have arrived during the pause. */
const AFTER_MS = 100;

/**
 * Notices that this process was paused, for example by garbage collection, a blocked thread or a
 * suspended machine. It runs a periodic timer, and a late tick shows a pause.
 *
 * `MessageAge` needs this because timestamps alone cannot tell which end was paused. After a pause
 * of this process, messages have really waited in the socket. After a pause of the sender, they
 * look just as old but have only just arrived.
 */
export class PauseDetector {
  readonly #parts: Needs;
  /** How many open links are watched. The timer runs only while there is at least one. */
  #readers = 0;
  #timer: Timer | undefined;
  #tickedAt = 0;
  #tickMs = TICK_MS;
  #fastUntil = -Infinity;
  /** The start and the end of the latest pause. */
  #began = 0;
  #endedAt = -Infinity;

  constructor(parts: Needs) {
    this.#parts = parts;
  }

  /** Keeps the timer running for as long as `link` is open. */
  watch(link: Link): void {
    if (this.#readers++ === 0) this.#tick(this.#parts.clock.now());
    link.observe({
      onClose: () => --this.#readers === 0 && this.#parts.timers.cancel(this.#timer),
    });
  }

  /** Switches to the fast interval for a while, so that short pauses are noticed too. */
  checkFrequently(now: number): void {
    this.#fastUntil = now + FAST_FOR_MS;
    if (this.#tickMs === TICK_MS && this.#readers > 0) this.#tick(now);
  }

  /**
   * If a pause ended within the last `AFTER_MS`, returns when the process was last seen running
   * before that pause. Otherwise returns `undefined`.
   */
  pauseBeganAt(now: number): number | undefined {
    if (now - this.#tickedAt > this.#tickMs + SLACK_MS) {
      // Two pauses with no more than one fast tick between them count as one pause.
      if (this.#tickedAt - this.#endedAt > FAST_TICK_MS) this.#began = this.#tickedAt;
      this.#endedAt = this.#tickedAt = now;
    }
    return now - this.#endedAt < AFTER_MS ? this.#began : undefined;
  }

  #tick(now: number): void {
    const { timers, clock } = this.#parts;
    this.#tickedAt = now;
    this.#tickMs = now < this.#fastUntil ? FAST_TICK_MS : TICK_MS;
    timers.cancel(this.#timer);
    this.#timer = timers.after(this.#tickMs, () => {
      const now = clock.now();
      this.pauseBeganAt(now);
      this.#tick(now);
    });
  }
}
