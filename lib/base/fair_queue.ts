import { DeadlineQueue, type Timed, UNQUEUED } from "./deadline_queue.ts";

/**
 * One of the competitors for time in a {@link FairQueue}, such as a stage or one peer's messages.
 */
export class FairFlow implements Timed {
  /**
   * The flow's virtual time: the milliseconds that it has been charged, on a scale common to its
   * queue. The flow with the lowest value runs next. The field is named `deadline` because
   * {@link DeadlineQueue} sorts by that name.
   */
  deadline = -Infinity;
  slot = UNQUEUED;
  /** The flow's priority: how long it may run before flows with no head start get to run. */
  readonly headStartMs: number;

  constructor(headStartMs: number) {
    this.headStartMs = headStartMs;
  }
}

/**
 * Shares time evenly among flows, by fair queueing on virtual time. A flow that has used less than
 * its share goes ahead of the flows that are always waiting. A flow does not accumulate credit
 * while it is idle.
 */
export class FairQueue<T extends FairFlow> {
  readonly #queue = new DeadlineQueue<T>();
  /**
   * The queue's virtual time: what a flow would have been charged if it had always been waiting.
   */
  #virtualTimeMs = 0;
  /** The highest virtual time of any flow. */
  #maxVirtualTimeMs = 0;
  /**
   * A slowly decaying maximum of recent charges. A flow that returns from being idle starts this
   * far before the queue's virtual time, so that it runs soon.
   */
  #recentMaxChargeMs = 0;

  get size(): number {
    return this.#queue.size;
  }

  add(flow: T): void {
    flow.deadline = Math.max(
      flow.deadline,
      this.#virtualTimeMs - this.#recentMaxChargeMs - flow.headStartMs,
    );
    this.#queue.add(flow);
  }

  remove(flow: T): void {
    this.#queue.remove(flow);
  }

  /** Removes and returns the flow that should run next. */
  take(): T | undefined {
    const flow = this.#queue.takeDue(Infinity);
    if (flow !== undefined && flow.deadline > this.#virtualTimeMs) {
      this.#virtualTimeMs = flow.deadline;
    }
    return flow;
  }

  /**
   * Charges `ms` to a flow, whether or not it is in the queue. A negative value refunds part of an
   * earlier estimate.
   */
  charge(flow: T, ms: number): void {
    const waiting = flow.slot !== UNQUEUED;
    this.#queue.remove(flow);
    flow.deadline += ms;
    this.#maxVirtualTimeMs = Math.max(this.#maxVirtualTimeMs, flow.deadline);
    this.#recentMaxChargeMs = Math.max(ms, 0.99 * this.#recentMaxChargeMs);
    if (flow.headStartMs === 0) this.#virtualTimeMs += ms / (this.size + 2);
    if (waiting) this.#queue.add(flow);
  }

  /**
   * Forgets which flows have used more than their share. Call it when there is enough time for all
   * flows.
   */
  resetDeficits(): void {
    this.#virtualTimeMs = Math.max(
      this.#virtualTimeMs,
      this.#maxVirtualTimeMs + this.#recentMaxChargeMs,
    );
  }
}
