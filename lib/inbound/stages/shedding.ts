import { TIME_SLICE_MS } from "../../wire/time_slice.ts";
import type { InboundMessage, MessageFlow } from "../inbound_message.ts";
import { OverloadDetector } from "./overload_detector.ts";

/**
 * A message whose age is below this counts as not having waited, since such delays are ordinary
 * jitter. A message's age is how much of its timeout it has used, in the socket and in queues.
 */
export const MIN_WAIT_MS = 10;

/**
 * A wait of up to this share of the timeout is short. A short wait is no evidence of overload.
 * Overload also never causes a request to be shed after only a short wait, although the `maxWaitMs`
 * option can.
 */
const SHORT_WAIT_SHARE = 0.1;

/**
 * Overload is lasting when requests have kept expiring or being shed for half a timeout (level 3 of
 * `Shedder`). A request may then wait for this share of its slack. The slack is its timeout, less
 * the handler's usual run time and the network's round trip.
 */
const OVERLOAD_WAIT_SHARE = 0.25;

/**
 * To judge whether a request can still be answered in time, the policy sets aside this share of its
 * timeout, but at most `MAX_RESERVE_MS`. That is a safety margin for the delays which the policy
 * does not estimate.
 */
const RESERVE_SHARE = 0.04;
const MAX_RESERVE_MS = 20;

/**
 * A queue has caught up, and its overload ends, if a message finds it empty and no message has had
 * to wait for this long before that message arrived.
 */
const CAUGHT_UP_MS = 100;

function shortWaitMs(timeoutMs: number): number {
  return Math.max(MIN_WAIT_MS, SHORT_WAIT_SHARE * timeoutMs);
}

/** How long a request with this timeout may wait under lasting overload (level 3). */
function overloadWaitMs({ registration, origin }: InboundMessage, timeoutMs: number): number {
  const slackMs = timeoutMs - registration!.runTime.meanMs - origin.rttMs;
  return Math.max(shortWaitMs(timeoutMs), OVERLOAD_WAIT_SHARE * slackMs);
}

/** How long a request can wait and still be answered in time, if its handler is quick (level 2). */
function usefulWaitMs({ timeoutMs, registration, origin }: InboundMessage, now: number): number {
  const replyMs = origin.rttMs + TIME_SLICE_MS +
    Math.min(RESERVE_SHARE * timeoutMs, MAX_RESERVE_MS);
  const slackMs = timeoutMs - registration!.runTime.shortestMs(timeoutMs, now) - replyMs;
  return Math.max(shortWaitMs(timeoutMs), slackMs);
}

/**
 * The load shedding policy of one queue: it decides how old a request may become before it is
 * refused. Like CoDel, it judges by how long requests wait, not by the length of the queue, and it
 * tells a burst from a standing queue. It has three levels:
 *
 * 1. Until a request has in fact waited too long, this policy lets every request wait until it
 *    expires.
 * 2. After that, a request is shed once it can no longer meet its deadline.
 * 3. If requests keep expiring or being shed for half a timeout, although others keep starting, the
 *    overload is lasting. A request may then wait for only a quarter of its slack, so that answers
 *    come early.
 *
 * Level 3 also applies, without the earlier levels, in two cases. One is a verb that has collapsed:
 * so many of its handlers ran at once that all of them missed their deadlines. The other is a peer
 * that keeps aborting nearly all of its requests while they wait.
 *
 * A pause of the process or a hung dependency does not count as lasting overload, because level 3
 * needs requests to expire and to start during the same period. No request starts while the stall
 * lasts, and no more expire once it is over.
 */
export class Shedder {
  readonly #hasCollapsed: () => boolean;
  readonly #overload = new OverloadDetector();
  /** Since when the queue has had a backlog and has kept starting messages, without a stall. */
  #servingSince = Infinity;
  /** The queue counts as stalled if it starts no message by this time. */
  #nextStartBy = -Infinity;
  /**
   * Until this time level 3 is keeping the queue short, so an empty queue does not prove that the
   * overload is over.
   */
  #keptShortUntil = -Infinity;
  /** The last time at which a message was seen to have waited, expired or been shed. */
  #lastWaitAt = -Infinity;

  /**
   * `hasCollapsed` returns whether this is the queue of a single verb, and that verb has just
   * collapsed (see `CollapseDetector`). Level 3 then applies at once.
   */
  constructor(hasCollapsed: () => boolean) {
    this.#hasCollapsed = hasCollapsed;
  }

  /** Whether level 2 or 3 is in force for any request. */
  isDetected(now: number): boolean {
    return this.#overload.isDetected(now);
  }

  /** The age at which level 2 sheds a request, or `Infinity` if that level does not apply to it. */
  usefulAgeMs(message: InboundMessage, now: number): number {
    const applies = this.#appliesTo(message) && message.sheddable;
    return applies ? usefulWaitMs(message, now) : Infinity;
  }

  /**
   * The age at which level 3 sheds a request, or `Infinity` if that level does not apply to it.
   * `flow` is the list in which the request waits, with other messages from the same peer.
   * `roundMs` is how long the queue takes to start one message of each waiting flow.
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
    // If the peer keeps aborting its requests, the age at which it does so is their real timeout.
    if (this.#isLasting(flow.aborts, now) && !flow.abortRate.isExempt(message.verbId)) {
      return overloadWaitMs(message, Math.min(timeoutMs, flow.aborts.timeoutMs));
    }
    const overload = this.#overload;
    if (!overload.appliesTo(timeoutMs, now) || !this.#isLasting(overload, now)) return Infinity;
    const waitMs = overloadWaitMs(message, timeoutMs);
    // A peer none of whose requests has recently expired or been shed is within its fair share, so
    // its burst may wait longer. That exemption ends when so many peers wait that even one request
    // from each takes too long.
    return flow.losses.appliesTo(timeoutMs, now) || roundMs > waitMs ? waitMs : Infinity;
  }

  /** Records that a message starts. `othersWait` says whether more messages wait behind it. */
  onStart(message: InboundMessage, flow: MessageFlow, othersWait: boolean, now: number): void {
    const { timeoutMs, registration } = message;
    const ageMs = message.ageMs(now);
    // A period of serving a backlog begins anew after a stall. It also begins anew when the backlog
    // is gone, unless level 3 is what emptied the queue.
    if (now > this.#nextStartBy || !othersWait && now > this.#keptShortUntil) {
      this.#servingSince = now;
    }
    this.#nextStartBy = now + Math.max(timeoutMs / 4, 2 * registration!.runTime.meanMs);
    flow.abortRate.onStart(message.verbId);
    if (ageMs > shortWaitMs(timeoutMs)) this.#overload.onWaited(timeoutMs, now);
    if (ageMs >= MIN_WAIT_MS) this.#lastWaitAt = now;
  }

  /**
   * Records that a message has found the queue empty. If the queue has caught up, the overload
   * ends.
   */
  onIdle(message: InboundMessage, now: number): void {
    if (now - message.ageMs(now) < this.#lastWaitAt + CAUGHT_UP_MS) return;
    this.#overload.clear();
    this.#servingSince = now;
  }

  /**
   * Records the end of a handler. If the answer is late (it cannot reach the caller by the
   * deadline) because its request waited, that shows overload.
   */
  onEnd(message: InboundMessage, now: number): void {
    const { startedAt, timeoutMs, deadline, origin } = message;
    // The end of a handler also shows that the queue has not stalled. This matters after a verb's
    // concurrency limit is lowered, when nothing starts until enough handlers have ended.
    if (now <= this.#nextStartBy) {
      this.#nextStartBy = Math.max(this.#nextStartBy, now + timeoutMs / 4);
    }
    if (now + origin.rttMs < deadline) return;
    // A request that would have been late even without waiting is no evidence against the queue.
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

  /**
   * Records a request that was shed. That prolongs a detected overload. It begins a new overload
   * only if the queue's verb has collapsed.
   */
  onShed(message: InboundMessage, flow: MessageFlow, now: number): void {
    const { timeoutMs } = message;
    if (this.#appliesTo(message) || this.#hasCollapsed()) this.#overload.onLoss(timeoutMs, now);
    // If level 3 is in force because of the peer's aborts, it sheds requests before their callers
    // can abort them. The aborts would then stop, and level 3 would end while the overload goes on.
    // So each shed request is counted as an abort.
    if (this.#isLasting(flow.aborts, now)) flow.aborts.onLoss(flow.aborts.timeoutMs, now);
    flow.losses.onLoss(timeoutMs, now);
    this.#lastWaitAt = now;
  }

  /**
   * Records a request that its caller aborted while it waited. Any shedding that results is
   * confined to the request's own flow.
   */
  onAbort(message: InboundMessage, flow: MessageFlow, now: number): void {
    const ageMs = message.ageMs(now);
    const nearlyAll = flow.abortRate.onAbortedWaiting(
      ageMs,
      message.origin.peer.unmatchedCancels,
      now,
    );
    if (!nearlyAll || flow.abortRate.isExempt(message.verbId)) return;
    if (ageMs >= MIN_WAIT_MS) flow.aborts.onLoss(ageMs, now);
  }

  /**
   * Whether an overload applies to a message. This is judged as of the message's arrival, so an
   * overload that expires while the message waits still applies.
   */
  #appliesTo({ timeoutMs, deadline }: InboundMessage): boolean {
    return this.#overload.appliesTo(timeoutMs, deadline - timeoutMs);
  }

  /**
   * Whether `detector` shows lasting overload while the queue is not stalled. If so, this also
   * extends `#keptShortUntil`.
   */
  #isLasting(detector: OverloadDetector, now: number): boolean {
    if (now > this.#nextStartBy || !detector.isLasting(this.#servingSince, now)) return false;
    this.#keptShortUntil = now + detector.timeoutMs / 2;
    return true;
  }
}
