/** Keeps up to `capacity` objects for reuse, because a new buffer costs more than filling one. */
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

  /** The caller, and any read or write that it started, must be finished with `item`. */
  give(item: T): void {
    if (this.#free.length < this.#capacity) this.#free.push(item);
  }

  clear(): void {
    this.#free.length = 0;
  }
}
