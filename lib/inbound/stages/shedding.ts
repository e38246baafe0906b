import { TURN_MS } from "../../wire/pace.ts";
import type { InboundMessage, MessageFlow } from "../inbound_message.ts";
import { OverloadDetector } from "./overload_detector.ts";

/** A message that is younger than this has not waited at all. */
export const MIN_WAIT_MS = 10;

/** A wait of up to this share of the timeout is short. Only `maxWaitMs` sheds a request sooner. */
const SHORT_WAIT_SHARE = 0.1;

/** Under lasting overload, a request may wait for this share of its slack. */
const OVERLOAD_WAIT_SHARE = 0.25;

/** The share of the timeout, and the most time, that is reserved for delays that no estimate covers. */
const RESERVE_SHARE = 0.04;
const MAX_RESERVE_MS = 20;

/** A queue in which nothing has waited for this long has caught up. */
const CAUGHT_UP_MS = 100;

function shortWaitMs(timeoutMs: number): number {
  return Math.max(MIN_WAIT_MS, SHORT_WAIT_SHARE * timeoutMs);
}

/** How long a request with this timeout may wait under lasting overload. */
function overloadWaitMs({ registration, origin }: InboundMessage, timeoutMs: number): number {
  const slackMs = timeoutMs - registration!.runTime.meanMs - origin.rttMs;
  return Math.max(shortWaitMs(timeoutMs), OVERLOAD_WAIT_SHARE * slackMs);
}

/** How long a request can wait and still be answered in time, if its handler is quick. */
function usefulWaitMs({ timeoutMs, registration, origin }: InboundMessage, now: number): number {
  const replyMs = origin.rttMs + TURN_MS + Math.min(RESERVE_SHARE * timeoutMs, MAX_RESERVE_MS);
  const slackMs = timeoutMs - registration!.runTime.shortestMs(timeoutMs, now) - replyMs;
  return Math.max(shortWaitMs(timeoutMs), slackMs);
}

/**
 * Decides how long the requests in one queue may wait. It has three levels:
 *
 * 1. Until a request has in fact waited too long, each may wait until it expires.
 * 2. After that, a request is shed once it can no longer meet its deadline.
 * 3. If the queue keeps losing requests although it keeps starting others, the overload is lasting.
 *    A request may then wait only a quarter of its slack, so that answers come early.
 *
 * A pause or a hung dependency never leads to level 3, because nothing starts while it lasts and
 * the losses end with it.
 */
export class Shedder {
  readonly #hasCollapsed: () => boolean;
  readonly #overload = new OverloadDetector();
  /** Since when the queue has had a backlog, and has kept starting messages. */
  #servingSince = Infinity;
  /** The queue has stalled if it starts no message by this time. */
  #nextStartBy = -Infinity;
  /** Until this time the queue is being kept short, so that its running empty proves nothing. */
  #keptShortUntil = -Infinity;
  #lastWaitAt = -Infinity;

  /** `hasCollapsed` says whether the queue's verb has just collapsed, which is level 3 at once. */
  constructor(hasCollapsed: () => boolean) {
    this.#hasCollapsed = hasCollapsed;
  }

  /** Whether level 2 or 3 is in force for any request. */
  isDetected(now: number): boolean {
    return this.#overload.isDetected(now);
  }

  /** The age at which level 2 sheds a request. */
  usefulAgeMs(message: InboundMessage, now: number): number {
    const applies = this.#appliesTo(message) && message.sheddable;
    return applies ? usefulWaitMs(message, now) : Infinity;
  }

  /**
   * The age at which level 3 sheds a request. `roundMs` is how long the queue takes to start one
   * message of each flow that waits.
   */
  lastingMaxAgeMs(
    message: InboundMessage,
    flow: MessageFlow,
    roundMs: number,
    now: number,
  ): number {
    const { timeoutMs } = message;
    if (!message.sheddable) return Infinity;
    if (this.#hasCollapsed()) return overloadWaitMs(message, timeoutMs);
    if (this.#isLasting(flow.aborts, now)) {
      return overloadWaitMs(message, Math.min(timeoutMs, flow.aborts.timeoutMs));
    }
    const overload = this.#overload;
    if (!overload.appliesTo(timeoutMs, now) || !this.#isLasting(overload, now)) return Infinity;
    const waitMs = overloadWaitMs(message, timeoutMs);
    // A peer that has lost nothing is within its share, so its burst may take longer. That does not
    // hold when so many peers wait that a single request of each is already too much.
    return flow.losses.appliesTo(timeoutMs, now) || roundMs > waitMs ? waitMs : Infinity;
  }

  /** Records that a message starts. `othersWait` says whether it leaves a backlog behind. */
  onStart(message: InboundMessage, flow: MessageFlow, othersWait: boolean, now: number): void {
    const { timeoutMs, registration } = message;
    const ageMs = message.ageMs(now);
    if (now > this.#nextStartBy || !othersWait && now > this.#keptShortUntil) {
      this.#servingSince = now;
    }
    this.#nextStartBy = now + Math.max(timeoutMs / 4, 2 * registration!.runTime.meanMs);
    flow.abortRate.onStart();
    if (ageMs > shortWaitMs(timeoutMs)) this.#overload.onWaited(timeoutMs, now);
    if (ageMs >= MIN_WAIT_MS) this.#lastWaitAt = now;
  }

  /** Records that a message has found the queue empty. That ends an overload which is over. */
  onIdle(message: InboundMessage, now: number): void {
    if (now - message.ageMs(now) < this.#lastWaitAt + CAUGHT_UP_MS) return;
    this.#overload.clear();
    this.#servingSince = now;
  }

  /** Records the end of a handler. */
  onEnd(message: InboundMessage, now: number): void {
    const { startedAt, timeoutMs, deadline, origin } = message;
    // A queue whose limit has just been lowered starts nothing for a while, but has not stalled.
    if (now <= this.#nextStartBy) {
      this.#nextStartBy = Math.max(this.#nextStartBy, now + timeoutMs / 4);
    }
    if (now + origin.rttMs < deadline) return;
    // A request that would have been late without any wait says nothing about the queue.
    if (message.ageMs(startedAt) > shortWaitMs(timeoutMs) && now - startedAt < timeoutMs) {
      this.#overload.onLate(timeoutMs, now);
      this.#lastWaitAt = Math.max(this.#lastWaitAt, startedAt);
    }
  }

  /** Records a message that has expired before it could start. */
  onExpired({ timeoutMs }: InboundMessage, flow: MessageFlow, now: number): void {
    this.#overload.onLoss(timeoutMs, now);
    flow.losses.onLoss(timeoutMs, now);
    this.#lastWaitAt = now;
  }

  /** Records a request that was shed. That keeps up an overload, but does not begin one. */
  onShed(message: InboundMessage, flow: MessageFlow, now: number): void {
    const { timeoutMs } = message;
    if (this.#appliesTo(message) || this.#hasCollapsed()) this.#overload.onLoss(timeoutMs, now);
    if (this.#isLasting(flow.aborts, now)) flow.aborts.onLoss(flow.aborts.timeoutMs, now);
    flow.losses.onLoss(timeoutMs, now);
    this.#lastWaitAt = now;
  }

  /** Records a request whose caller gave up while it waited. Other peers are not affected. */
  onAbort(message: InboundMessage, flow: MessageFlow, now: number): void {
    const ageMs = message.ageMs(now);
    const nearlyAll = flow.abortRate.onAbort(ageMs, message.origin.peer.cancelCount, now);
    if (nearlyAll && ageMs >= MIN_WAIT_MS) flow.aborts.onLoss(ageMs, now);
  }

  /** Whether an overload applies to a message. One that lapses while the message waits still does. */
  #appliesTo({ timeoutMs, deadline }: InboundMessage): boolean {
    return this.#overload.appliesTo(timeoutMs, deadline - timeoutMs);
  }

  #isLasting(detector: OverloadDetector, now: number): boolean {
    if (now > this.#nextStartBy || !detector.isLasting(this.#servingSince, now)) return false;
    this.#keptShortUntil = now + detector.timeoutMs / 2;
    return true;
  }
}
