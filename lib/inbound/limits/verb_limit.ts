import { assertInvariant } from "../../base/assert.ts";
import type { Uses } from "../../node/parts.ts";
import type { HeapShare } from "./heap_share.ts";
import type { InboundMessage, MessageLimit } from "../inbound_message.ts";
import type { LearnedLimit } from "./learned_limit.ts";
import type { WaitQueue } from "../stages/wait_queue.ts";

type Needs = Uses<"requests">;

/**
 * Counts the running handlers of one verb, and says whether another may start. Three things can
 * limit them: the `concurrency` option, a learned limit, and the verb's share of the heap.
 */
export class VerbLimit implements MessageLimit {
  running = 0;
  /** Where the verb's messages wait while it is at its limit. Its stage makes it when needed. */
  queue: WaitQueue | undefined = undefined;
  readonly #parts: Needs;
  readonly #heap: HeapShare;
  #concurrency = Infinity;
  #learned: LearnedLimit | undefined = undefined;
  #runningBytes = 0;

  constructor(parts: Needs, heap: HeapShare) {
    this.#parts = parts;
    this.#heap = heap;
  }

  /** Sets the limit for a new handler: a number, or one to be learned. */
  reset(limit: number | LearnedLimit): void {
    this.#concurrency = typeof limit === "number" ? limit : Infinity;
    this.#learned = typeof limit === "number" ? undefined : limit;
  }

  /** How many handlers may run at once, or `Infinity`. */
  get value(): number {
    return this.#learned?.value ?? this.#concurrency;
  }

  /** How many messages wait for the limit. */
  get queued(): number {
    return this.queue?.size ?? 0;
  }

  /** Whether the verb has just collapsed, so that its queue needs no other proof of overload. */
  get hasCollapsed(): boolean {
    return this.#learned?.isOnTrial ?? false;
  }

  /** When there will be room even if no handler ends, or `Infinity`. */
  get liftsAt(): number {
    return this.#learned?.liftsAt ?? Infinity;
  }

  /** Whether a message may start without waiting in the verb's queue. */
  admits(message: InboundMessage, now: number): boolean {
    // A nested request has more of the heap, so it may have room while other peers' messages wait.
    const isNext = this.queued === 0 ||
      message.nested && this.value === Infinity && !this.queue!.hasAheadOf(message);
    return isNext && this.hasRoom(message, now) || this.#mayBeAwaited(message, now);
  }

  /** Whether the limits leave room for a message. */
  hasRoom(message: InboundMessage, now: number): boolean {
    return this.running < this.#concurrency && this.#heap.mayRun(message, this.#runningBytes) &&
      (this.#learned === undefined || this.#learned.hasRoom(this.running, now));
  }

  /** Counts a handler that starts. */
  enter(message: InboundMessage): void {
    message.concurrency = ++this.running;
    message.registration!.stats.active++;
    this.#runningBytes += message.charge;
    this.#heap.runningBytes += message.charge;
    this.#learned?.onStart(message.ageMs(message.startedAt), message.timeoutMs, message.startedAt);
  }

  /** Counts the end of a handler, or of a message that was dropped just before its handler. */
  leave(message: InboundMessage): void {
    this.running--;
    message.registration!.stats.active--;
    this.#runningBytes -= message.charge;
    this.#heap.runningBytes -= message.charge;
    assertInvariant(
      this.running >= 0 && this.#runningBytes >= 0 && this.#heap.runningBytes >= 0,
      "a verb's counts of running handlers and of their permits are never negative",
    );
  }

  /** Learns from a handler that has ended without returning a promise. */
  onImmediateEnd(now: number): void {
    this.#learned?.onImmediateEnd(now);
  }

  /** Learns from a handler whose promise has settled. */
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
   * Whether a running handler of this verb may be waiting for the message, here or by way of
   * another node. Holding such a message back could deadlock, so only `concurrency` limits it.
   */
  #mayBeAwaited(message: InboundMessage, now: number): boolean {
    return message.nested && this.#concurrency === Infinity &&
      this.#parts.requests.hasNested(message.verbId, now) &&
      !(message.ordered && this.queue?.hasAheadOf(message));
  }
}
