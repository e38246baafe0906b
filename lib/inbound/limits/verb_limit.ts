// This folder limits how many handlers of one verb run at once. Start with `VerbLimit` below, which
// combines the limits. heap_share.ts protects the JavaScript heap. learned_limit.ts is an adaptive
// concurrency limit, which takes effect when collapse_detector.ts finds that one is needed.

import { assertInvariant } from "../../base/assert.ts";
import type { Uses } from "../../node/parts.ts";
import type { HeapShare } from "./heap_share.ts";
import type { InboundMessage, MessageLimit } from "../inbound_message.ts";
import type { LearnedLimit } from "./learned_limit.ts";
import type { WaitQueue } from "../stages/wait_queue.ts";

type Needs = Uses<"requests">;

/**
 * Counts the running handlers of one verb, and decides whether another may start. Three things can
 * limit them: the `concurrency` option, a limit that is learned from their run times
 * (`LearnedLimit`), and the verb's share of the heap.
 */
export class VerbLimit implements MessageLimit {
  running = 0;
  /** The queue in which the verb's messages wait while it is at its limit. The stage creates it. */
  queue: WaitQueue | undefined = undefined;
  readonly #parts: Needs;
  readonly #heap: HeapShare;
  #concurrency = Infinity;
  #learned: LearnedLimit | undefined = undefined;
  /** The permits (bytes of the memory budget) of the verb's running handlers. */
  #runningBytes = 0;

  constructor(parts: Needs, heap: HeapShare) {
    this.#parts = parts;
    this.#heap = heap;
  }

  /** Sets the limit for a newly registered handler: a fixed number, or a limit to be learned. */
  reset(limit: number | LearnedLimit): void {
    this.#concurrency = typeof limit === "number" ? limit : Infinity;
    this.#learned = typeof limit === "number" ? undefined : limit;
  }

  /** How many handlers may run at once, or `Infinity`. The share of the heap is not included. */
  get value(): number {
    return this.#learned?.value ?? this.#concurrency;
  }

  /** How many messages wait in the verb's own queue. */
  get queued(): number {
    return this.queue?.size ?? 0;
  }

  /**
   * Whether the verb has just collapsed: so many of its handlers ran at once that all of them
   * missed their deadlines. This stays true until the limit that was then learned has had its first
   * round of measurement. Meanwhile the verb's queue sheds (refuses) requests without waiting for
   * other evidence of overload.
   */
  get hasCollapsed(): boolean {
    return this.#learned?.isOnTrial ?? false;
  }

  /** When a learned limit may be lifted even if no handler ends, or `Infinity`. */
  get recheckAt(): number {
    return this.#learned?.recheckAt ?? Infinity;
  }

  /** Whether a message may start without waiting in the verb's own queue. */
  admits(message: InboundMessage, now: number): boolean {
    // A nested request, which a handler on the sending node is waiting for, may use more of the
    // heap than other requests. So if only the heap limits the verb, a nested request may overtake
    // the waiting messages of other peers.
    const isNext = this.queued === 0 ||
      message.nested && this.value === Infinity && !this.queue!.hasAheadOf(message);
    return isNext && this.hasRoom(message, now) || this.#mayBeAwaited(message, now);
  }

  /** Whether all three limits leave room for a message, regardless of who else is waiting. */
  hasRoom(message: InboundMessage, now: number): boolean {
    return this.running < this.#concurrency && this.#heap.mayRun(message, this.#runningBytes) &&
      (this.#learned === undefined || this.#learned.hasRoom(this.running, now));
  }

  /** Counts a handler that starts. */
  enter(message: InboundMessage): void {
    message.concurrency = ++this.running;
    message.registration!.stats.active++;
    this.#runningBytes += message.permitBytes;
    this.#heap.runningBytes += message.permitBytes;
    this.#learned?.onStart(message.ageMs(message.startedAt), message.timeoutMs, message.startedAt);
  }

  /**
   * Counts the end of a handler, or of a message that was dropped just before its handler was
   * called.
   */
  leave(message: InboundMessage): void {
    this.running--;
    message.registration!.stats.active--;
    this.#runningBytes -= message.permitBytes;
    this.#heap.runningBytes -= message.permitBytes;
    assertInvariant(
      this.running >= 0 && this.#runningBytes >= 0 && this.#heap.runningBytes >= 0,
      "a verb's counts of running handlers and of their permits are never negative",
    );
  }

  /** Tells the learned limit, if there is one, of a handler that ended synchronously. */
  onImmediateEnd(now: number): void {
    this.#learned?.onImmediateEnd(now);
  }

  /** Tells the learned limit, if there is one, of a handler whose promise has settled. */
  onEnd(message: InboundMessage, now: number): void {
    const learned = this.#learned;
    if (learned === undefined) return;
    const { startedAt, concurrency, deadline, cancelledAt, origin } = message;
    const timeoutMs = message.ageMs(Math.min(deadline, cancelledAt ?? Infinity));
    const inTime = now + origin.rttMs < deadline && !message.cancelled;
    const waitedMs = message.ageMs(startedAt);
    learned.onEnd({ startedAt, concurrency, waitedMs, timeoutMs, inTime }, now);
  }

  /**
   * Whether a running handler of this verb may be waiting for the message, directly or by way of
   * another node. Delaying such a message could cause a deadlock, so it bypasses the learned limit
   * and the share of the heap. It never bypasses an explicit `concurrency`, or the order of an
   * ordered verb.
   */
  #mayBeAwaited(message: InboundMessage, now: number): boolean {
    // A handler may be waiting for the message if two things hold. The message is a nested request,
    // which means that some handler sent it. And a handler on this node has sent a request of the
    // same verb that may still be pending.
    return message.nested && this.#concurrency === Infinity &&
      this.#parts.requests.hasNested(message.verbId, now) &&
      !(message.ordered && this.queue?.hasAheadOf(message));
  }
}
