import type { Timer, Timers } from "../base/timers.ts";
import type { Member } from "./member.ts";

/** The time that a peer is given to answer a health check lies between these two. */
const MIN_WAIT_MS = 50;
const MAX_WAIT_MS = 1_000;

/**
 * Tells a peer that is silent from one that is only slow, while an attempt is overdue. If nothing has
 * come from the peer since the last look, it is sent a health check. If still nothing has come at
 * the next look, the peer is doubted.
 */
export class SilenceWatch {
  /** Whether the peer was silent at the last look. */
  silent = false;
  readonly #timers: Timers;
  readonly #member: Member;
  readonly #onLook: () => void;
  #timer: Timer;
  #lookedAt: number;
  #waitMs: number;
  #asked = false;

  /** The first look is `overdueMs` after `began`. `onLook` is called after each. */
  constructor(
    timers: Timers,
    member: Member,
    began: number,
    overdueMs: number,
    onLook: () => void,
  ) {
    this.#timers = timers;
    this.#member = member;
    this.#onLook = onLook;
    this.#lookedAt = began;
    this.#waitMs = Math.min(Math.max(overdueMs, MIN_WAIT_MS), MAX_WAIT_MS);
    this.#timer = timers.at(began + overdueMs, () => this.#look());
  }

  stop(): void {
    this.#timers.cancel(this.#timer);
  }

  #look(): void {
    const member = this.#member;
    const heard = member.heardSince(this.#lookedAt);
    this.silent = !heard && (this.#asked || member.health !== "up");
    this.#asked = !heard;
    this.#lookedAt = this.#timers.recent();
    this.#timer = this.#timers.after(this.#waitMs, () => this.#look());
    this.#waitMs = Math.min(2 * this.#waitMs, MAX_WAIT_MS);
    if (!heard) member.check();
    if (this.silent) member.doubt();
    this.#onLook();
  }
}
