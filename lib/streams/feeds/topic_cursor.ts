// The items that are published to one key of a topic form a singly linked list. Each subscriber has
// a cursor into that list, and nothing else refers to the list. So an item is stored once, and is
// garbage-collected when the slowest subscriber has passed it.

import type { Region } from "../../base/bytes.ts";
import { RequestFailure, RequestFailureReason } from "../../base/errors.ts";

/**
 * The cached result of encoding an item with one codec: the bytes, or the error that was thrown.
 */
export interface Encoding {
  readonly codec: unknown;
  readonly version: number;
  readonly limit: number;
  readonly encoded: Region | undefined;
  readonly error: unknown;
  /** The next cached encoding of the same item, for another codec, version or size limit. */
  readonly other: Encoding | undefined;
}

/** A published item, as a node of its key's linked list. */
export interface TopicEntry<Item> {
  readonly item: Item;
  encoding: Encoding | undefined;
  next: TopicEntry<Item> | undefined;
}

/** A feed that takes a cursor's entries directly, so that it can use their shared encodings. */
export interface TopicConsumer<Item> {
  /**
   * Called for each new entry. Returns whether all waiting entries fit the feed's flow-control
   * window, in which case the subscriber is not failed even if more entries wait than the topic's
   * `buffer` option allows.
   */
  onEntry(entry: TopicEntry<Item>): boolean;
  /** Called when the cursor has been closed or has failed. */
  onEnd(): void;
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

/** One subscriber of a topic: its position among the items of its key. */
export class TopicCursor<Item> implements AsyncIterableIterator<Item> {
  /** The oldest entry that has not been taken. */
  first: TopicEntry<Item> | undefined;
  /** The error that has failed the cursor. It is cleared once `next` has rejected with it. */
  failure: { readonly error: unknown } | undefined;
  /** Set if a feed takes the entries directly. Otherwise they are read through `next`. */
  consumer: TopicConsumer<Item> | undefined;
  /** The topic's `buffer` option: how many entries may wait before the cursor fails. */
  readonly #buffer: number;
  /**
   * Removes the cursor from its topic. It is unset once the cursor has ended, which means that it
   * receives no more entries.
   */
  #unsubscribe: (() => void) | undefined;
  /** The newest entry, while `first` is set. */
  #last: TopicEntry<Item> | undefined;
  /** How many entries have not been taken. */
  #behind = 0;
  /** The pending calls of `next`, oldest first. */
  #waiting: PromiseWithResolvers<IteratorResult<Item>>[] | undefined;

  constructor(buffer: number, unsubscribe: () => void) {
    this.#buffer = buffer;
    this.#unsubscribe = unsubscribe;
  }

  get ended(): boolean {
    return this.#unsubscribe === undefined;
  }

  /**
   * Appends a newly published entry. All cursors of a key get the same entries in the same order,
   * so they agree on the `next` pointer of each shared entry.
   */
  push(entry: TopicEntry<Item>): void {
    const call = this.#waiting?.shift();
    if (call !== undefined) return call.resolve({ done: false, value: entry.item });
    this.#link(entry);
    const fitsWindow = this.consumer?.onEntry(entry) ?? false;
    if (++this.#behind <= this.#buffer || fitsWindow) return;
    const message = `the subscriber has fallen more than ${this.#buffer} items behind its topic`;
    this.fail(new RequestFailure(RequestFailureReason.OVERLOADED, message));
  }

  /** Removes `first`, which must be set, and returns it. */
  take(): TopicEntry<Item> {
    const entry = this.first!;
    if (--this.#behind > 0) this.first = entry.next;
    else this.first = this.#last = undefined;
    return entry;
  }

  /** Ends the cursor with an error. The entries that it had not taken are dropped. */
  fail(error: unknown): void {
    if (this.ended) return;
    const call = this.#waiting?.shift();
    if (call === undefined) this.failure = { error };
    else call.reject(error);
    this.close();
  }

  /** Ends the cursor, and drops the entries that it had not taken. */
  close(): void {
    this.first = this.#last = undefined;
    this.#end();
  }

  /**
   * Replaces the waiting entries with private copies. The shared list goes on growing, so a cursor
   * that has ended and still pointed into it would keep all later items in memory.
   */
  #detach(): void {
    let entry = this.first;
    this.first = this.#last = undefined;
    for (; entry !== undefined; entry = entry.next) this.#link({ ...entry, next: undefined });
  }

  #link(entry: TopicEntry<Item>): void {
    if (this.#last === undefined) this.first = entry;
    else this.#last.next = entry;
    this.#last = entry;
  }

  /** Unsubscribes from the topic, but keeps the waiting entries. Calling it again does nothing. */
  #end(): void {
    if (this.ended) return;
    this.#unsubscribe!();
    this.#unsubscribe = undefined;
    for (const call of this.#waiting?.splice(0) ?? []) call.resolve(DONE);
    this.consumer?.onEnd();
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<Item>> {
    if (this.first !== undefined) return Promise.resolve({ done: false, value: this.take().item });
    if (this.ended) {
      const { failure } = this;
      this.failure = undefined;
      return failure === undefined ? Promise.resolve(DONE) : Promise.reject(failure.error);
    }
    const call = Promise.withResolvers<IteratorResult<Item>>();
    (this.#waiting ??= []).push(call);
    return call.promise;
  }

  return(): Promise<IteratorResult<Item>> {
    // For a feed, `return` is a normal end, so the feed must still send the waiting entries.
    if (this.consumer !== undefined) {
      this.#detach();
      this.#end();
    } else {
      this.failure = undefined;
      this.close();
    }
    return Promise.resolve(DONE);
  }

  /**
   * Unsubscribes, and fails the feed that consumes this cursor, if there is one. Node's
   * `Readable.from` calls this when its stream is destroyed with an error.
   */
  async throw(error?: unknown): Promise<IteratorResult<Item>> {
    if (this.consumer !== undefined) this.fail(error);
    await this.return();
    throw error;
  }
}
