// The items of one key of a topic are a linked list that only its subscribers point into. An item
// is stored once, and is collected when the slowest subscriber has passed it.

import type { Region } from "../../base/bytes.ts";
import { RequestFailure, RequestFailureReason } from "../../base/errors.ts";

/** An item as one codec has encoded it, or the error that the codec threw. */
export interface Encoding {
  readonly codec: unknown;
  readonly version: number;
  readonly limit: number;
  readonly encoded: Region | undefined;
  readonly error: unknown;
  /** The same item for another codec, version or limit. */
  readonly other: Encoding | undefined;
}

/** A published item. */
export interface TopicEntry<Item> {
  readonly item: Item;
  encoding: Encoding | undefined;
  next: TopicEntry<Item> | undefined;
}

/** A feed that takes a cursor's entries directly, so that it can use their shared encodings. */
export interface TopicConsumer<Item> {
  /** Told of each new entry. Returns whether the feed's window has room for all that are waiting. */
  onEntry(entry: TopicEntry<Item>): boolean;
  /** Told when the cursor has been closed or has failed. */
  onEnd(): void;
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

/** One subscriber of a topic: its position among the items of its key. */
export class TopicCursor<Item> implements AsyncIterableIterator<Item> {
  /** The oldest entry that has not been taken. */
  first: TopicEntry<Item> | undefined;
  /** Why the cursor has failed, until the loop has been told. */
  failure: { readonly error: unknown } | undefined;
  consumer: TopicConsumer<Item> | undefined;
  readonly #buffer: number;
  /** Takes the cursor out of its topic. It is unset once the cursor has ended. */
  #unsubscribe: (() => void) | undefined;
  /** The newest entry, while `first` is set. */
  #last: TopicEntry<Item> | undefined;
  /** How many entries have not been taken. */
  #behind = 0;
  /** The calls of `next` that wait, oldest first. */
  #waiting: PromiseWithResolvers<IteratorResult<Item>>[] | undefined;

  constructor(buffer: number, unsubscribe: () => void) {
    this.#buffer = buffer;
    this.#unsubscribe = unsubscribe;
  }

  get ended(): boolean {
    return this.#unsubscribe === undefined;
  }

  /** Adds a new entry. Every cursor of the key gets the same entries, so all make the same links. */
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

  /** Copies the entries that wait, since the key's list would keep all later items alive. */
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

  /** Takes no more entries. Calling it again does nothing. */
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
    // A feed ends as whole here, so it must still send what has been published.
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
   * Unsubscribes too, and fails a feed that was given the cursor. Node's `Readable.from` calls this
   * when its stream is destroyed with an error.
   */
  async throw(error?: unknown): Promise<IteratorResult<Item>> {
    if (this.consumer !== undefined) this.fail(error);
    await this.return();
    throw error;
  }
}
