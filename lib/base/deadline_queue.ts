import { assertInvariant, assertionsEnabled } from "./assert.ts";

/** The `slot` of an item that is not in any {@link DeadlineQueue}. */
export const UNQUEUED = -1;

/**
 * An item of a {@link DeadlineQueue}. `slot` records the item's position in the queue. Initialise
 * it to {@link UNQUEUED}, and let only the queue change it.
 */
export interface Timed {
  readonly deadline: number;
  slot: number;
}

/**
 * A priority queue, ordered by deadline, for items that are mostly removed before they are due.
 *
 * New items go into an unsorted array, where adding and removing take constant time. They move to a
 * binary heap only when the earliest deadline that was added to that array has passed.
 */
export class DeadlineQueue<T extends Timed> {
  // The `slot` of an item in the heap is its index. The `slot` of an item in the unsorted array is
  // -2 - index, so it is always below `UNQUEUED`.
  readonly #heap: T[] = [];
  readonly #unsorted: T[] = [];
  /**
   * The earliest deadline that has been added to `#unsorted` since it was last moved to the heap.
   */
  #unsortedBound = Infinity;

  get size(): number {
    return this.#heap.length + this.#unsorted.length;
  }

  /**
   * A lower bound on the earliest deadline. It may be the deadline of an item that has since been
   * removed.
   */
  get bound(): number {
    return this.#heap.length === 0
      ? this.#unsortedBound
      : Math.min(this.#unsortedBound, this.#heap[0].deadline);
  }

  add(item: T): void {
    assertInvariant(item.slot === UNQUEUED, "an item is in at most one deadline queue at a time");
    item.slot = -1 - this.#unsorted.push(item);
    if (item.deadline < this.#unsortedBound) this.#unsortedBound = item.deadline;
  }

  /** Removes `item`. Does nothing if the item is not queued. */
  remove(item: T): void {
    const slot = item.slot;
    if (slot === UNQUEUED) return;
    const items = slot < 0 ? this.#unsorted : this.#heap;
    if (assertionsEnabled()) {
      const queued = items[slot < 0 ? -2 - slot : slot] === item;
      assertInvariant(queued, "an item is removed only from the deadline queue that it is in");
    }
    const last = items.pop()!;
    item.slot = UNQUEUED;
    if (last === item) return;
    if (slot >= 0) return this.#place(last, slot);
    items[-2 - slot] = last;
    last.slot = slot;
  }

  /** Removes and returns the earliest item, provided that its deadline is at or before `now`. */
  takeDue(now: number): T | undefined {
    if (this.#unsortedBound <= now) {
      for (const item of this.#unsorted) this.#place(item, this.#heap.push(item) - 1);
      this.#unsorted.length = 0;
      this.#unsortedBound = Infinity;
    }
    const first = this.#heap[0];
    if (first === undefined || first.deadline > now) return undefined;
    this.remove(first);
    return first;
  }

  /** Puts `item` into the heap at `index`, and sifts it up or down to its correct position. */
  #place(item: T, index: number): void {
    const heap = this.#heap;
    const deadline = item.deadline;
    const moveFrom = (source: number): void => {
      (heap[index] = heap[source]).slot = index;
      index = source;
    };
    while (index > 0 && heap[(index - 1) >> 1].deadline > deadline) moveFrom((index - 1) >> 1);
    for (let child = 2 * index + 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && heap[child + 1].deadline < heap[child].deadline) child++;
      if (heap[child].deadline >= deadline) break;
      moveFrom(child);
    }
    heap[index] = item;
    item.slot = index;
  }
}
