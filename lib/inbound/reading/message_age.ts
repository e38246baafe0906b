import type { Uses } from "../../node/parts.ts";
import { type Pauses, TICK_MS } from "./pauses.ts";

type Needs = Uses<"settings" | "clock">;

/** A sender's clock that is further off than this is not believed, even with `trustClocks`. */
const MAX_TRUSTED_SKEW_MS = 15 * 60_000;

/** How much faster one node's clock may run than another's. */
export const DRIFT = 0.0002;

/** A message that seems no older than this needs no look at the process's pauses. */
const FRESH_MS = 20;

/** A connection that has waited this much longer than it has worked has an empty socket. */
const IDLE_MS = 50;

/**
 * Works out, for one connection, when each message's life began on this node's clock.
 *
 * That is its arrival in the socket, which nobody sees while the node is busy, paused or out of
 * permits. So arrivals are reckoned from the gaps between timestamps, and the least gap between a
 * timestamp and its read counts as no wait at all. That needs no agreement between the two clocks.
 * Whenever the socket is found empty the reckoning starts again, so neither a slow network nor a
 * sender that was suspended makes messages old.
 */
export class MessageAge {
  readonly #parts: Needs;
  readonly #pauses: Pauses;
  #readAt = 0;
  #idleMs = 0;
  /** When the socket was last known to be empty. */
  #emptyAt = -Infinity;
  #lastArrival = 0;
  #lastCreatedAt: number | undefined;
  /** Whether a message has spent half its life in the socket since that was last empty. */
  #overloaded = false;

  /** `stamp` is the sender's timestamp now, if its hello has told it. */
  constructor(parts: Needs, pauses: Pauses, stamp: number | undefined) {
    this.#parts = parts;
    this.#pauses = pauses;
    this.#readAt = this.#lastArrival = parts.clock.now();
    this.#lastCreatedAt = parts.settings.trustClocks ? undefined : stamp;
  }

  /** The timestamp of the last message or of the hello, and when that arrived. */
  get lastMessage(): { readonly createdAt: number | undefined; readonly arrivedAt: number } {
    return { createdAt: this.#lastCreatedAt, arrivedAt: this.#lastArrival };
  }

  /** The socket has brought bytes, asked for at `askedAt`. They were `full` if it may hold more. */
  onRead(now: number, askedAt: number, full: boolean): void {
    const idleUntil = Math.max(askedAt, this.#pauses.since(now) ?? now);
    const workedMs = askedAt - this.#readAt + now - idleUntil;
    this.#idleMs = Math.max(0, this.#idleMs - 2 * workedMs) + idleUntil - askedAt;
    this.#readAt = now;
    // A backlog after a short wait may be from a pause that was missed.
    if (this.#idleMs < IDLE_MS || full && now - askedAt < TICK_MS) return;
    this.#idleMs = 0;
    this.#emptyAt = idleUntil;
    this.#overloaded = false;
  }

  /** `createdAt` is the low 32 bits of the sender's wall clock. */
  bornAt(createdAt: number, timeoutMs: number, now: number): number {
    const gapMs = Math.max(0, createdAt - (this.#lastCreatedAt ?? createdAt) | 0);
    // Under overload the socket may never be empty, so an error toward youth would only grow.
    const reckoned = this.#lastCreatedAt === undefined
      ? this.#readAt
      : this.#lastArrival + gapMs * (this.#overloaded ? 1 - DRIFT : 1 + DRIFT);
    const arrival = this.#lastArrival = Math.min(this.#readAt, Math.max(this.#emptyAt, reckoned));
    this.#lastCreatedAt = createdAt;
    if (now - reckoned > FRESH_MS) {
      this.#pauses.lookClosely(now);
      this.#overloaded ||= now - arrival > timeoutMs / 2;
    }
    if (!this.#parts.settings.trustClocks) return arrival;
    const age = this.#parts.clock.wallTime() - createdAt | 0;
    return age < 0 || age > MAX_TRUSTED_SKEW_MS ? arrival : now - age;
  }
}
