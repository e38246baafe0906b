import { DeadlineQueue, type Timed, UNQUEUED } from "./deadline_queue.ts";

/** Someone who takes turns in a {@link FairQueue}. */
export class FairFlow implements Timed {
  /** The time that it has had, on its queue's scale. The party with the least goes next. */
  deadline = -Infinity;
  slot = UNQUEUED;
  /** How much time it may have before any party with no head start gets a turn. */
  readonly headStartMs: number;

  constructor(headStartMs: number) {
    this.headStartMs = headStartMs;
  }
}

/**
 * Shares time evenly among the parties that want it. One that has had less than its share goes
 * ahead of those that always wait, but saves nothing up while it is away.
 */
export class FairQueue<T extends FairFlow> {
  readonly #queue = new DeadlineQueue<T>();
  /** The time that a party would have had if it had always been waiting. */
  #evenMs = 0;
  /** The most that any party has had. */
  #mostMs = 0;
  /** About the longest turn of late. A party that comes back starts this far ahead. */
  #turnMs = 0;

  get size(): number {
    return this.#queue.size;
  }

  add(party: T): void {
    party.deadline = Math.max(party.deadline, this.#evenMs - this.#turnMs - party.headStartMs);
    this.#queue.add(party);
  }

  remove(party: T): void {
    this.#queue.remove(party);
  }

  /** Removes and returns the party whose turn it is. */
  take(): T | undefined {
    const party = this.#queue.takeDue(Infinity);
    if (party !== undefined && party.deadline > this.#evenMs) this.#evenMs = party.deadline;
    return party;
  }

  /** Counts time against a party, waiting or not. Less than 0 corrects an earlier guess. */
  charge(party: T, ms: number): void {
    const waiting = party.slot !== UNQUEUED;
    this.#queue.remove(party);
    party.deadline += ms;
    this.#mostMs = Math.max(this.#mostMs, party.deadline);
    this.#turnMs = Math.max(ms, 0.99 * this.#turnMs);
    if (party.headStartMs === 0) this.#evenMs += ms / (this.size + 2);
    if (waiting) this.#queue.add(party);
  }

  /** Forgets who has had more than their share, once there is time for all. */
  resetDeficits(): void {
    this.#evenMs = Math.max(this.#evenMs, this.#mostMs + this.#turnMs);
  }
}
