import type { Uses } from "../../node/parts.ts";
import { type PauseDetector, TICK_MS } from "./pause_detector.ts";

type Needs = Uses<"settings" | "clock">;

/**
 * Even with `trustClocks`, a timestamp that is older than this is taken to come from a wrong clock.
 */
const MAX_TRUSTED_SKEW_MS = 15 * 60_000;

/**
 * How much faster one node's clock may run than another's, as a fraction: 200 parts per million.
 */
export const DRIFT = 0.0002;

/**
 * If a message seems to have waited in the socket for longer than this, `PauseDetector` checks more
 * often whether this process is being paused.
 */
const FRESH_MS = 20;

/**
 * The socket is taken to have been empty once `#idleMs` reaches this value. `#idleMs` rises by the
 * time that the read loop waits for data, and falls by twice the time that it works. So the brief
 * waits of a busy loop never add up to this value.
 */
const IDLE_MS = 50;

/**
 * Estimates, for one link, when each message arrived in the socket. The message's timeout runs from
 * that moment. The arrival cannot be observed while this node is busy, frozen or not reading.
 *
 * The estimate assumes that messages arrive as far apart as the sender's timestamps on them are,
 * and that no message arrives after it was read. In effect, the message with the least delay from
 * timestamp to read counts as not having waited at all. The two nodes' clocks need not agree.
 *
 * The estimate restarts whenever the socket is found empty. So neither a slow network nor a sender
 * that was suspended makes messages seem old.
 */
export class MessageAge {
  readonly #parts: Needs;
  readonly #pauses: PauseDetector;
  /** When the socket last delivered bytes. */
  #readAt = 0;
  /** The recent time spent waiting for data, less twice the time spent working. See `IDLE_MS`. */
  #idleMs = 0;
  /** When the socket was last known to be empty. No later message can have arrived before this. */
  #emptyAt = -Infinity;
  #lastArrival = 0;
  #lastCreatedAt: number | undefined;
  /** Whether, since the socket was last empty, a message has spent half of its timeout in it. */
  #overloaded = false;

  /** `stamp` is the sender's timestamp in its handshake, if it sent one. */
  constructor(parts: Needs, pauses: PauseDetector, stamp: number | undefined) {
    this.#parts = parts;
    this.#pauses = pauses;
    this.#readAt = this.#lastArrival = parts.clock.now();
    this.#lastCreatedAt = parts.settings.trustClocks ? undefined : stamp;
  }

  /** The timestamp and the estimated arrival of the last message, or at first of the handshake. */
  get lastMessage(): { readonly createdAt: number | undefined; readonly arrivedAt: number } {
    return { createdAt: this.#lastCreatedAt, arrivedAt: this.#lastArrival };
  }

  /**
   * Records a read of the socket, for which the loop began to wait at `askedAt`. `full` is true if
   * the read filled the buffer, so the socket may hold more.
   */
  onRead(now: number, askedAt: number, full: boolean): void {
    // Time during which this process was frozen does not count as waiting on an empty socket.
    const idleUntil = Math.max(askedAt, this.#pauses.pauseBeganAt(now) ?? now);
    const workedMs = askedAt - this.#readAt + now - idleUntil;
    this.#idleMs = Math.max(0, this.#idleMs - 2 * workedMs) + idleUntil - askedAt;
    this.#readAt = now;
    // A full buffer after a short wait does not prove that the socket was empty. The process may
    // have been frozen too briefly for `PauseDetector` to notice.
    if (this.#idleMs < IDLE_MS || full && now - askedAt < TICK_MS) return;
    this.#idleMs = 0;
    this.#emptyAt = idleUntil;
    this.#overloaded = false;
  }

  /**
   * Returns when a message's timeout began to run, on this node's clock. That is its estimated
   * arrival or, with `trustClocks`, its creation. `createdAt` is the low 32 bits of the sender's
   * wall clock.
   */
  timeoutStartedAt(createdAt: number, timeoutMs: number, now: number): number {
    const gapMs = Math.max(0, createdAt - (this.#lastCreatedAt ?? createdAt) | 0);
    // The two clocks may drift apart, so the gap between timestamps is normally stretched by
    // `DRIFT`, which errs toward making messages seem younger. That error is cleared whenever the
    // socket is empty. Under overload the socket may never be empty, and the error would grow
    // without end, so the gap is shrunk by `DRIFT` instead.
    const estimate = this.#lastCreatedAt === undefined
      ? this.#readAt
      : this.#lastArrival + gapMs * (this.#overloaded ? 1 - DRIFT : 1 + DRIFT);
    const arrival = this.#lastArrival = Math.min(this.#readAt, Math.max(this.#emptyAt, estimate));
    this.#lastCreatedAt = createdAt;
    if (now - estimate > FRESH_MS) {
      this.#pauses.checkFrequently(now);
      this.#overloaded ||= now - arrival > timeoutMs / 2;
    }
    if (!this.#parts.settings.trustClocks) return arrival;
    const age = this.#parts.clock.wallTime() - createdAt | 0;
    return age < 0 || age > MAX_TRUSTED_SKEW_MS ? arrival : now - age;
  }
}
