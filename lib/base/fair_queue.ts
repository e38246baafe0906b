import { DeadlineQueue, type Timed, UNQUEUED } from "./deadline_queue.ts";

/**
 * A flow: one of the competitors for time in a {@link FairQueue}, such as a stage (a queue of
 * requests that wait for their handlers) or one peer's messages.
 */
export class FairFlow implements Timed {
  /**
   * The flow's virtual time: a running total of the milliseconds that it has used, as reported to
   * `FairQueue.charge`. The total is raised after the flow has been idle, to keep it comparable
   * with the other flows' totals. The flow with the lowest value runs next. The field is named
   * `deadline` because {@link DeadlineQueue} sorts by that name.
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
   * A slowly decaying maximum of the durations that were recently passed to `charge`. A flow that
   * returns from being idle starts this far before the queue's virtual time, so that it runs soon.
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
   * Records that a flow has used `ms` of time, whether or not the flow is in the queue. A negative
   * value refunds part of an earlier estimate.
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
   * Forgets which flows have used more than their share. Call it when no flow has to wait, so that
   * time which was used without competition does not count against a flow later.
   */
  resetDeficits(): void {
    this.#virtualTimeMs = Math.max(
      this.#virtualTimeMs,
      this.#maxVirtualTimeMs + this.#recentMaxChargeMs,
    );
  }
}
