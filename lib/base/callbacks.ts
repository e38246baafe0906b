import { DeadlineQueue, UNQUEUED } from "./deadline_queue.ts";
import type { Endpoint } from "./endpoint.ts";

/** One request that awaits its reply. */
export interface CallbackEntry<T> {
  /** The request's id. */
  readonly id: number | bigint;
  /** The peer that was asked. */
  readonly peer: Endpoint;
  /** When the request expires. */
  readonly deadline: number;
  /** What was registered. */
  readonly callback: T;
  /** A second address that may answer: the IP address behind a peer's name. */
  alias: Endpoint | undefined;
}

// A class, because V8 learns to put a literal that often survives straight into its old space. There
// each dead entry would keep its request and its reply alive until the next full collection.
class Node<T> implements CallbackEntry<T> {
  readonly id: number | bigint;
  readonly peer: Endpoint;
  readonly deadline: number;
  readonly callback: T;
  alias: Endpoint | undefined = undefined;
  slot = UNQUEUED;
  next: Node<T> | undefined = undefined;

  constructor(id: number | bigint, peer: Endpoint, deadline: number, callback: T) {
    this.id = id;
    this.peer = peer;
    this.deadline = deadline;
    this.callback = callback;
  }
}

/** Whether an entry is still in its registry. */
export function isPending(entry: CallbackEntry<unknown>): boolean {
  return (entry as Node<unknown>).slot !== UNQUEUED;
}

const MIN_BUCKETS = 256;

/**
 * Requests that await replies, keyed by id and peer. Each entry comes out once: by a reply, by
 * `delete` or by expiry. The registry has no clock; the caller says what time it is.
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
  // Ids are consecutive, so their low bits are a perfect hash. This is several times a Map's speed.
  #buckets: (Node<T> | undefined)[] = new Array(MIN_BUCKETS).fill(undefined);
  readonly #deadlines = new DeadlineQueue<Node<T>>();

  /** How many requests await a reply. */
  get size(): number {
    return this.#deadlines.size;
  }

  /** No entry expires before this time. Call `expire` when it comes. */
  get nextDeadline(): number {
    return this.#deadlines.bound;
  }

  /** Registers a request. It throws if the same id to the same peer is pending. */
  add(id: number | bigint, peer: Endpoint, deadline: number, callback: T): CallbackEntry<T> {
    for (let node = this.#buckets[this.#bucketOf(id)]; node !== undefined; node = node.next) {
      if (node.id === id && node.peer === peer) {
        throw new Error(`A request with the id ${id} already awaits a reply from ${peer}`);
      }
    }
    if (this.size >= this.#buckets.length) this.#resize(this.#buckets.length * 4);
    const node = new Node(id, peer, deadline, callback);
    this.#link(node);
    this.#deadlines.add(node);
    return node;
  }

  /** The entry that a reply with this id from this peer belongs to. */
  get(id: number | bigint, from: Endpoint): CallbackEntry<T> | undefined {
    let node = this.#buckets[this.#bucketOf(id)];
    while (node !== undefined && (node.id !== id || node.peer !== from && node.alias !== from)) {
      node = node.next;
    }
    return node;
  }

  /** Any entry that passes `test`. It may look at them all. */
  find(test: (entry: CallbackEntry<T>) => boolean): CallbackEntry<T> | undefined {
    for (let node of this.#buckets) {
      for (; node !== undefined; node = node.next) if (test(node)) return node;
    }
  }

  /** Like `get`, and removes the entry. */
  remove(id: number | bigint, from: Endpoint): CallbackEntry<T> | undefined {
    const entry = this.get(id, from);
    if (entry !== undefined) this.delete(entry);
    return entry;
  }

  /** Removes an entry. Returns false if it had come out already. */
  delete(entry: CallbackEntry<T>): boolean {
    const node = entry as Node<T>;
    if (node.slot === UNQUEUED) return false;
    this.#deadlines.remove(node);
    this.#unlink(node);
    return true;
  }

  /** Removes each entry that is due at `now`, earliest first, and passes it to `onExpired`. */
  expire(now: number, onExpired: (entry: CallbackEntry<T>) => void): void {
    for (let node; (node = this.#deadlines.takeDue(now)) !== undefined;) {
      this.#unlink(node);
      onExpired(node);
    }
    if (this.size === 0 && this.#buckets.length > MIN_BUCKETS) this.#resize(MIN_BUCKETS);
  }

  #bucketOf(id: number | bigint): number {
    return (typeof id === "number" ? id : Number(id & 0xffffffn)) & this.#buckets.length - 1;
  }

  #link(node: Node<T>): void {
    const bucket = this.#bucketOf(node.id);
    node.next = this.#buckets[bucket];
    this.#buckets[bucket] = node;
  }

  #unlink(node: Node<T>): void {
    const bucket = this.#bucketOf(node.id);
    let before = this.#buckets[bucket]!;
    if (before === node) this.#buckets[bucket] = node.next;
    else {
      while (before.next !== node) before = before.next!;
      before.next = node.next;
    }
    node.next = undefined;
  }

  #resize(count: number): void {
    const old = this.#buckets;
    this.#buckets = new Array(count).fill(undefined);
    for (let node of old) {
      while (node !== undefined) {
        const next: Node<T> | undefined = node.next;
        this.#link(node);
        node = next;
      }
    }
  }
}
