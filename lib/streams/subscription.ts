// What `subscribe` returns: the iterator protocol and `opened`, on top of a `Subscriber`.

import { generatorTracer } from "../base/caller_stack.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Subscriber, SubscriberListener } from "./feeds/subscriber.ts";

/** The items of a feed, for one `for await`. */
export interface Subscription<Item> extends AsyncIterableIterator<Item> {
  /**
   * Resolves once the handler's iterable has been asked for an item, and rejects with the error of
   * the loop if the feed fails before that. Reading this property starts the subscription.
   */
  readonly opened: Promise<void>;
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

/** A subscription, which starts at the first `next` or when `opened` is read. */
export class FeedSubscription<Item> implements Subscription<Item>, SubscriberListener {
  /**
   * "new": it has not started. "running": it has a subscriber. "failed": it could not start, and
   * the next call of `next` throws. "done": the loop has ended, thrown or left.
   */
  #state: "new" | "running" | "failed" | "done" = "new";
  readonly #start: (listener: SubscriberListener) => Subscriber<Item>;
  #subscriber: Subscriber<Item> | undefined;
  #startError: unknown;
  readonly #trace = generatorTracer();
  readonly #opened = Promise.withResolvers<void>();
  /** The calls of `next` that wait, oldest first. */
  readonly #waiting: PromiseWithResolvers<IteratorResult<Item>>[] = [];

  /** `start` throws if the arguments are wrong. */
  constructor(start: (listener: SubscriberListener) => Subscriber<Item>) {
    this.#start = start;
    // A program that only loops gets the error there.
    this.#opened.promise.catch(() => {});
  }

  get opened(): Promise<void> {
    if (this.#state === "new") this.#begin();
    return this.#opened.promise;
  }

  /** Whether its request has yet to be written, so that no handler can have seen it. A group asks. */
  get unsent(): boolean {
    return this.#subscriber?.unsent ?? false;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<Item>> {
    if (this.#state === "new") this.#begin();
    if (this.#waiting.length === 0) {
      try {
        const result = this.#poll();
        if (result !== undefined) return Promise.resolve(result);
      } catch (error) {
        return this.#rejection(error);
      }
    }
    const call = Promise.withResolvers<IteratorResult<Item>>();
    this.#waiting.push(call);
    return call.promise;
  }

  /** Leaves the feed at once, even while a `next` waits. */
  return(value?: unknown): Promise<IteratorResult<Item>> {
    if (this.#state === "new") {
      const message = "The subscription was left before it had started";
      const options = { mayHaveRun: false };
      this.#opened.reject(new RequestFailure(RequestFailureReason.CLOSED, message, options));
    }
    this.#finish();
    for (const call of this.#waiting.splice(0)) call.resolve(DONE);
    return Promise.resolve(value).then((value) => ({ done: true, value }));
  }

  /** Leaves the feed too. Node's `Readable.from` calls this when its stream is destroyed with an error. */
  async throw(error?: unknown): Promise<IteratorResult<Item>> {
    await this.return();
    throw error;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return();
  }

  onOpened(): void {
    this.#opened.resolve();
  }

  onNotOpened(error: unknown): void {
    this.#opened.reject(error);
  }

  onReadable(): void {
    const waiting = this.#waiting;
    while (waiting.length > 0) {
      try {
        const result = this.#poll();
        if (result === undefined) return;
        waiting.shift()?.resolve(result);
      } catch (error) {
        waiting.shift()?.resolve(this.#rejection(error));
      }
    }
  }

  /** Rejects with `error` once the loop awaits the result, so that the error gets the loop's stack. */
  async #rejection(error: unknown): Promise<never> {
    await undefined;
    await undefined;
    throw this.#trace(error);
  }

  #begin(): void {
    this.#state = "running";
    try {
      this.#subscriber = this.#start(this);
    } catch (error) {
      this.#state = "failed";
      this.#opened.reject(this.#startError = error);
    }
  }

  /** The next result, or `undefined` if `onReadable` must be waited for. It throws the loop's error once. */
  #poll(): IteratorResult<Item> | undefined {
    if (this.#state === "done") return DONE;
    try {
      if (this.#state === "failed") throw this.#startError;
      const result = this.#subscriber!.poll();
      if (result?.done) this.#finish();
      return result;
    } catch (error) {
      this.#finish();
      throw error;
    }
  }

  #finish(): void {
    this.#state = "done";
    this.#subscriber?.leave();
    this.#subscriber = undefined;
  }
}

/**
 * Has `return` and `throw` call `leave` first. A generator's own would wait for a pending `next`,
 * which on an idle feed is for ever.
 */
export function leavable<T>(items: AsyncGenerator<T>, leave: () => unknown): AsyncGenerator<T> {
  const [finish, fail] = [items.return.bind(items), items.throw.bind(items)];
  items.return = (value): Promise<IteratorResult<T>> => (leave(), finish(value));
  items.throw = (error): Promise<IteratorResult<T>> => (leave(), fail(error));
  return items;
}
