// When a request can no longer be answered in time. Stages and sockets judge by the same rule.

import { Overload } from "../base/overload.ts";
import { TURN_MS } from "../wire/pace.ts";
import type { InboundMessage } from "./inbound_message.ts";

/** The share of a request's life that is kept for what no estimate knows of. */
export const MARGIN = 0.04;

/** A message has waited once it has spent this share of its life, and this long. */
const WAIT_SHARE = 0.1;
const MIN_WAIT_MS = 10;

/** A thread that has begun and ended no handler for this long has no backlog. */
const IDLE_MS = 100;

function shortWaitMs({ lifeMs }: InboundMessage): number {
  return Math.max(MIN_WAIT_MS, WAIT_SHARE * lifeMs);
}

/** How long a verb's handler takes now. Only messages that have waited are measured. */
export class Cost {
  meanMs = 0;
  /** How many measured handlers are running with no stage to limit them, and how often one ends. */
  running = 0;
  intervalMs = 0;
  #peakMs = 0;
  #observedAt = -Infinity;

  observe(ms: number, now: number): void {
    this.meanMs = this.#observedAt === -Infinity ? ms : this.meanMs + (ms - this.meanMs) / 8;
    this.intervalMs += (Math.min(ms, now - this.#observedAt) - this.intervalMs) / 8;
    this.#peakMs = Math.max(ms, 0.99 * this.#peakMs);
    this.#observedAt = now;
  }

  /** The time to allow a message with this life. An old estimate is dropped, so the verb is tried again. */
  allowedMs(lifeMs: number, now: number): number {
    if (now - this.#observedAt > 2 * lifeMs) return 0;
    return Math.max(this.meanMs, Math.min(this.#peakMs, lifeMs / 2));
  }
}

/** How much longer a request can wait and still be answered, if it takes at least `leastMs`. */
export function spareMs(message: InboundMessage, now: number, leastMs: number = 0): number {
  const { deadline, lifeMs, registration, origin } = message;
  const replyMs = origin.rttMs + TURN_MS + MARGIN * lifeMs;
  // No estimate counts against a request that has not waited.
  const neededMs = Math.min(
    registration!.cost.allowedMs(lifeMs, now) + replyMs,
    lifeMs - shortWaitMs(message),
  );
  return deadline - now - Math.max(neededMs, leastMs && leastMs + replyMs);
}

/** Whether a request is to be shed rather than run, in a place with this overload. */
export function isHopeless(
  message: InboundMessage,
  overload: Overload,
  now: number,
  leastMs?: number,
): boolean {
  return overload.covers(message.lifeMs) && message.sheddable && spareMs(message, now, leastMs) < 0;
}

/** Whether a handler that ends now is too late for its caller, whose deadline is a transit earlier. */
export function isLate({ deadline, origin }: InboundMessage, now: number): boolean {
  return now + origin.rttMs >= deadline;
}

/** The messages that wait for a node's thread or its permits, which they do in its sockets. */
export class SocketBacklog {
  readonly #overload = new Overload();
  /** A message that comes after this ends the overload, unless others have waited meanwhile. */
  #until = -Infinity;
  #workedAt = -Infinity;

  /** Judges a message that could run now. It has those measured that have waited, and all under overload. */
  admits(message: InboundMessage, now: number): boolean {
    return message.ageMs(now) < MIN_WAIT_MS && !this.#overload.shown || this.#judge(message, now);
  }

  #judge(message: InboundMessage, now: number): boolean {
    const ageMs = message.ageMs(now);
    if (now - ageMs > Math.min(this.#until, this.#workedAt + IDLE_MS)) this.#overload.clear();
    this.#workedAt = now;
    if (ageMs > shortWaitMs(message)) this.#extend(message, now);
    // Handlers that have awaited something may all want the thread again before this one ends.
    const { cost } = message.registration!;
    if (isHopeless(message, this.#overload, now, cost.running * cost.intervalMs)) {
      this.#show(message, now);
      return false;
    }
    cost.running++;
    message.startedAt = now;
    return true;
  }

  /** Notes the end of a message that was measured, or has expired unread. */
  onEnd(message: InboundMessage, now: number): void {
    if (message.startedAt !== undefined) message.registration!.cost.running--;
    this.#workedAt = now;
    const waited = message.ageMs(message.startedAt ?? now) > shortWaitMs(message);
    if (waited && isLate(message, now)) this.#show(message, now);
  }

  #show(message: InboundMessage, now: number): void {
    this.#overload.show(message.lifeMs);
    this.#extend(message, now);
    message.origin.lag?.onLate(message.lifeMs);
  }

  #extend({ lifeMs }: InboundMessage, now: number): void {
    if (this.#overload.covers(lifeMs)) this.#until = Math.max(this.#until, now + lifeMs);
  }
}
