/** The `slot` of something that is in no {@link DeadlineQueue}. */
export const UNQUEUED = -1;

/** Something with a deadline. `slot` belongs to the queue and starts as {@link UNQUEUED}. */
export interface Timed {
  readonly deadline: number;
  slot: number;
}

/**
 * A priority queue for deadlines that are mostly cancelled before they come.
 *
 * New items wait unsorted, where adding and removing take constant time. They move to a binary heap
 * only once the earliest deadline that was added has passed.
 */
export class DeadlineQueue<T extends Timed> {
  // Heap items have their index as slot; unsorted ones have -2 - index.
  readonly #heap: T[] = [];
  readonly #unsorted: T[] = [];
  #unsortedBound = Infinity;

  get size(): number {
    return this.#heap.length + this.#unsorted.length;
  }

  /** No item is due before this time. */
  get bound(): number {
    return this.#heap.length === 0
      ? this.#unsortedBound
      : Math.min(this.#unsortedBound, this.#heap[0].deadline);
  }

  add(item: T): void {
    item.slot = -1 - this.#unsorted.push(item);
    if (item.deadline < this.#unsortedBound) this.#unsortedBound = item.deadline;
  }

  /** Does nothing if `item` is not queued. */
  remove(item: T): void {
    const slot = item.slot;
    if (slot === UNQUEUED) return;
    const items = slot < 0 ? this.#unsorted : this.#heap;
    const last = items.pop()!;
    item.slot = UNQUEUED;
    if (last === item) return;
    if (slot >= 0) return this.#place(last, slot);
    items[-2 - slot] = last;
    last.slot = slot;
  }

  /** Removes and returns the earliest item that is due at `now`, if there is one. */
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
