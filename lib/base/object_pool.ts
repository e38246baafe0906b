import { assertInvariant, assertionsEnabled } from "./assert.ts";

/**
 * Keeps up to `capacity` objects for reuse. It is meant for I/O buffers, which cost more to
 * allocate than to fill.
 */
export class ObjectPool<T> {
  readonly #free: T[] = [];
  readonly #create: () => T;
  readonly #capacity: number;

  constructor(create: () => T, capacity: number) {
    this.#create = create;
    this.#capacity = capacity;
  }

  take(): T {
    return this.#free.pop() ?? this.#create();
  }

  /**
   * Returns `item` to the pool. The caller must not use it again, and any read or write that uses
   * it must have finished.
   */
  give(item: T): void {
    if (assertionsEnabled()) {
      assertInvariant(!this.#free.includes(item), "an object is returned to its pool only once");
    }
    if (this.#free.length < this.#capacity) this.#free.push(item);
  }

  clear(): void {
    this.#free.length = 0;
  }
}
