// When a request can no longer be answered in time. Stages and sockets judge by the same rule.

import { Overload } from "../base/overload.ts";
import { TURN_MS } from "../wire/pace.ts";
import type { InboundMessage } from "./inbound_message.ts";
import type { InboundPeer } from "./inbound_peer.ts";

/** The share of a request's life that is kept for what no estimate knows of. */
export const MARGIN = 0.04;

/** A message has waited once it has spent this share of its life, and this long. */
const WAIT_SHARE = 0.1;
const MIN_WAIT_MS = 10;

/** A thread that has begun and ended no handler for this long has no backlog. */
const IDLE_MS = 100;

/** A peer's requests are judged by their own cost once this many have been measured. */
const OWN_SAMPLES = 16;

function shortWaitMs({ lifeMs }: InboundMessage): number {
  return Math.max(MIN_WAIT_MS, WAIT_SHARE * lifeMs);
}

/** How long a verb's handler takes now. Only messages that have waited are measured. */
export class Cost {
  meanMs = 0;
  #peakMs = 0;
  #observedAt = -Infinity;
  #samples = 0;
  #byPeer: WeakMap<InboundPeer, Cost> | undefined;

  observe(ms: number, now: number, peer?: InboundPeer): void {
    if (peer !== undefined) {
      const byPeer = this.#byPeer ??= new WeakMap<InboundPeer, Cost>();
      if (!byPeer.has(peer)) byPeer.set(peer, new Cost());
      byPeer.get(peer)!.observe(ms, now);
    }
    this.#samples++;
    this.meanMs = this.#observedAt === -Infinity ? ms : this.meanMs + (ms - this.meanMs) / 8;
    this.#peakMs = Math.max(ms, 0.99 * this.#peakMs);
    this.#observedAt = now;
  }

  /** The time to allow a message with this life. An old estimate is dropped, so the verb is tried again. */
  allowedMs(lifeMs: number, now: number, peer: InboundPeer): number {
    const own = this.#byPeer?.get(peer);
    if (now - this.#observedAt > 2 * lifeMs) return 0;
    if (own !== undefined && own.#samples >= OWN_SAMPLES && now - own.#observedAt <= lifeMs) {
      return own.allowedMs(lifeMs, now, peer);
    }
    return Math.max(this.meanMs, Math.min(this.#peakMs, lifeMs / 2));
  }
}

/** How much longer a request can wait and still be answered. */
export function spareMs(message: InboundMessage, now: number): number {
  const { deadline, lifeMs, registration, origin } = message;
  const replyMs = origin.rttMs + TURN_MS + MARGIN * lifeMs;
  // No estimate counts against a request that has not waited.
  const neededMs = Math.min(
    registration!.cost.allowedMs(lifeMs, now, origin.peer) + replyMs,
    lifeMs - shortWaitMs(message),
  );
  return deadline - now - neededMs;
}

/** Whether a request is to be shed rather than run, in a place with this overload. */
export function isHopeless(
  message: InboundMessage,
  overload: Overload,
  now: number,
): boolean {
  return overload.covers(message.lifeMs) && message.sheddable && spareMs(message, now) < 0;
}

/** Whether a message that ends now has waited, and is too late for its caller, a transit away. */
export function isLate(message: InboundMessage, now: number): boolean {
  return now + message.origin.rttMs >= message.deadline &&
    message.ageMs(message.startedAt ?? now) > shortWaitMs(message);
}

/** An overload that lapses once no message that it covers has had to wait for a whole life. */
export class LapsingOverload extends Overload {
  #until = -Infinity;

  /** Notes a message that has stopped waiting. */
  onWaited(message: InboundMessage, now: number): void {
    if (!this.covers(message.lifeMs) || message.ageMs(now) <= shortWaitMs(message)) return;
    this.#until = Math.max(this.#until, now + message.lifeMs);
  }

  /** Notes a message that was too late. */
  onLate({ lifeMs }: InboundMessage, now: number): void {
    this.show(lifeMs);
    this.#until = Math.max(this.#until, now + lifeMs);
  }

  onArrival(at: number): void {
    if (at > this.#until) this.clear();
  }
}

/** The messages that wait for a node's thread or its permits, which they do in its sockets. */
export class SocketBacklog {
  readonly #overload = new LapsingOverload();
  #workedAt = -Infinity;

  /** Judges a message that could run now. It has those measured that have waited, and all under overload. */
  admits(message: InboundMessage, now: number): boolean {
    return message.ageMs(now) < MIN_WAIT_MS && !this.#overload.shown || this.#judge(message, now);
  }

  #judge(message: InboundMessage, now: number): boolean {
    const overload = this.#overload;
    const arrivedAt = now - message.ageMs(now);
    if (arrivedAt > this.#workedAt + IDLE_MS) overload.clear();
    overload.onArrival(arrivedAt);
    overload.onWaited(message, now);
    this.#workedAt = now;
    if (isHopeless(message, overload, now)) {
      this.#show(message, now);
      return false;
    }
    message.startedAt = now;
    return true;
  }

  /** Notes the end of a message that was measured, or has expired unread. */
  onEnd(message: InboundMessage, now: number): void {
    this.#workedAt = now;
    if (isLate(message, now)) this.#show(message, now);
  }

  #show(message: InboundMessage, now: number): void {
    this.#overload.onLate(message, now);
    message.origin.lag?.onLate(message.lifeMs);
  }
}
