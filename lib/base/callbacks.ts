import { DeadlineQueue, UNQUEUED } from "./deadline_queue.ts";
import type { Endpoint } from "./endpoint.ts";

/** An entry of {@link RequestCallbacks}: one request that awaits its reply. */
export interface CallbackEntry<T> {
  /** The request's message id, which its reply repeats. */
  readonly id: number | bigint;
  /** The peer that the request was sent to. */
  readonly peer: Endpoint;
  /** The time at which the request expires, on the clock whose time is passed to `expire`. */
  readonly deadline: number;
  /** The value that was passed to `add`. */
  readonly callback: T;
  /**
   * A second address from which the reply is accepted. When `peer` is a host name, this is the IP
   * address behind that name.
   */
  alias: Endpoint | undefined;
}

// Entries are class instances, and not object literals, on purpose. If objects from one object
// literal often survive a collection, V8 starts to allocate them directly in its old generation.
// There, each dead entry would keep its request and its reply alive until the next full collection.
class BucketEntry<T> implements CallbackEntry<T> {
  readonly id: number | bigint;
  readonly peer: Endpoint;
  readonly deadline: number;
  readonly callback: T;
  alias: Endpoint | undefined = undefined;
  slot = UNQUEUED;
  next: BucketEntry<T> | undefined = undefined;

  constructor(id: number | bigint, peer: Endpoint, deadline: number, callback: T) {
    this.id = id;
    this.peer = peer;
    this.deadline = deadline;
    this.callback = callback;
  }
}

/**
 * Whether an entry is still in its registry, meaning that it has been neither removed nor expired.
 */
export function isPending(entry: CallbackEntry<unknown>): boolean {
  return (entry as BucketEntry<unknown>).slot !== UNQUEUED;
}

/** The initial size of the hash table. It must be a power of two, since ids are masked with it. */
const MIN_BUCKETS = 256;

/**
 * A registry of the requests that await replies, keyed by message id and peer. Each entry is
 * removed exactly once: by `remove`, `delete` or `expire`. The registry has no clock or timer of
 * its own, so its user passes in the current time.
 *
 * ```ts
 * import { RequestCallbacks } from "@internode/messaging";
 *
 * const callbacks = new RequestCallbacks<string>();
 * callbacks.add(1, "127.0.0.1:7001", 500, "first");
 * callbacks.remove(1, "127.0.0.1:7002"); // undefined: another peer was asked
 * callbacks.expire(500, (entry) => console.log(entry.callback, "timed out"));
 * ```
 */
export class RequestCallbacks<T = unknown> {
  // A hash table with chaining. Ids are consecutive, so their low bits are a perfect hash, which
  // makes this table several times faster than a `Map`.
  #buckets: (BucketEntry<T> | undefined)[] = new Array(MIN_BUCKETS).fill(undefined);
  readonly #deadlines = new DeadlineQueue<BucketEntry<T>>();

  /** The number of requests that await a reply. */
  get size(): number {
    return this.#deadlines.size;
  }

  /**
   * A lower bound on the earliest deadline: no entry expires before this time. Call `expire` when
   * the time is reached.
   */
  get nextDeadline(): number {
    return this.#deadlines.bound;
  }

  /**
   * Registers a request. Throws if a request with the same id to the same peer is already pending.
   */
  add(id: number | bigint, peer: Endpoint, deadline: number, callback: T): CallbackEntry<T> {
    for (let item = this.#buckets[this.#bucketOf(id)]; item !== undefined; item = item.next) {
      if (item.id === id && item.peer === peer) {
        throw new Error(`A request with the id ${id} already awaits a reply from ${peer}`);
      }
    }
    if (this.size >= this.#buckets.length) this.#resize(this.#buckets.length * 4);
    const item = new BucketEntry(id, peer, deadline, callback);
    this.#link(item);
    this.#deadlines.add(item);
    return item;
  }

  /** Finds the entry that matches a reply with this id from this peer, without removing it. */
  get(id: number | bigint, from: Endpoint): CallbackEntry<T> | undefined {
    let item = this.#buckets[this.#bucketOf(id)];
    while (item !== undefined && (item.id !== id || item.peer !== from && item.alias !== from)) {
      item = item.next;
    }
    return item;
  }

  /**
   * Returns some entry for which `test` is true, if there is one. It may have to scan every entry.
   */
  find(test: (entry: CallbackEntry<T>) => boolean): CallbackEntry<T> | undefined {
    for (let item of this.#buckets) {
      for (; item !== undefined; item = item.next) if (test(item)) return item;
    }
  }

  /** Finds an entry as `get` does, and removes it. */
  remove(id: number | bigint, from: Endpoint): CallbackEntry<T> | undefined {
    const entry = this.get(id, from);
    if (entry !== undefined) this.delete(entry);
    return entry;
  }

  /** Removes an entry. Returns false if the entry had already been removed or had expired. */
  delete(entry: CallbackEntry<T>): boolean {
    const item = entry as BucketEntry<T>;
    if (item.slot === UNQUEUED) return false;
    this.#deadlines.remove(item);
    this.#unlink(item);
    return true;
  }

  /**
   * Removes each entry whose deadline is at or before `now`, earliest first, and passes it to
   * `onExpired`.
   */
  expire(now: number, onExpired: (entry: CallbackEntry<T>) => void): void {
    for (let item; (item = this.#deadlines.takeDue(now)) !== undefined;) {
      this.#unlink(item);
      onExpired(item);
    }
    if (this.size === 0 && this.#buckets.length > MIN_BUCKETS) this.#resize(MIN_BUCKETS);
  }

  #bucketOf(id: number | bigint): number {
    return (typeof id === "number" ? id : Number(id & 0xffffffn)) & this.#buckets.length - 1;
  }

  #link(item: BucketEntry<T>): void {
    const bucket = this.#bucketOf(item.id);
    item.next = this.#buckets[bucket];
    this.#buckets[bucket] = item;
  }

  #unlink(item: BucketEntry<T>): void {
    const bucket = this.#bucketOf(item.id);
    let before = this.#buckets[bucket]!;
    if (before === item) this.#buckets[bucket] = item.next;
    else {
      while (before.next !== item) before = before.next!;
      before.next = item.next;
    }
    item.next = undefined;
  }

  #resize(count: number): void {
    const old = this.#buckets;
    this.#buckets = new Array(count).fill(undefined);
    for (let item of old) {
      while (item !== undefined) {
        const next: BucketEntry<T> | undefined = item.next;
        this.#link(item);
        item = next;
      }
    }
  }
}
