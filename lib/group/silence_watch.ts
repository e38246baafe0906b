import type { Timer, Timers } from "../base/timers.ts";
import type { Member } from "./member.ts";

/** The time that a peer is given to answer a health check is between this and `MAX_WAIT_MS`. */
const MIN_WAIT_MS = 50;
const MAX_WAIT_MS = 1_000;

/**
 * When a call has had no answer for unusually long, this finds out whether its peer is silent
 * (sends nothing at all) or only slow. The watch polls at growing intervals. If no bytes have come
 * from the peer since the last poll, it sends a health check. If still none have come at the next
 * poll, the peer is silent. It is then marked as suspect, which makes the group prefer other peers.
 */
export class SilenceWatch {
  /** Whether the peer was silent at the last poll. */
  silent = false;
  readonly #timers: Timers;
  readonly #member: Member;
  readonly #onPoll: () => void;
  #timer: Timer;
  #polledAt: number;
  #waitMs: number;
  /** Whether the last poll sent a health check. */
  #checkSent = false;

  /** The first poll is `overdueMs` after `began`. `onPoll` is called after each poll. */
  constructor(
    timers: Timers,
    member: Member,
    began: number,
    overdueMs: number,
    onPoll: () => void,
  ) {
    this.#timers = timers;
    this.#member = member;
    this.#onPoll = onPoll;
    this.#polledAt = began;
    this.#waitMs = Math.min(Math.max(overdueMs, MIN_WAIT_MS), MAX_WAIT_MS);
    this.#timer = timers.at(began + overdueMs, () => this.#poll());
  }

  stop(): void {
    this.#timers.cancel(this.#timer);
  }

  #poll(): void {
    const member = this.#member;
    const received = member.receivedSince(this.#polledAt);
    this.silent = !received && (this.#checkSent || member.health !== "up");
    this.#checkSent = !received;
    this.#polledAt = this.#timers.recent();
    this.#timer = this.#timers.after(this.#waitMs, () => this.#poll());
    this.#waitMs = Math.min(2 * this.#waitMs, MAX_WAIT_MS);
    if (!received) member.check();
    if (this.silent) member.suspect();
    this.#onPoll();
  }
}
