// The object that `subscribe` returns. It adapts a `Subscriber`, which handles the feed's protocol,
// to the async iterator protocol, and adds the `opened` promise.

import { generatorTracer } from "../base/caller_stack.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Subscriber, SubscriberListener } from "./feeds/subscriber.ts";

/** The items of a feed, for one `for await`. */
export interface Subscription<Item> extends AsyncIterableIterator<Item> {
  /**
   * Resolves once the feed is running on the peer: its handler has returned an iterable, and the
   * peer has asked that iterable for its first item. The item need not have been produced yet. If
   * the feed fails before that, it rejects with the same error that the `for await` loop throws.
   * Reading this property starts the subscription.
   */
  readonly opened: Promise<void>;
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

/** A subscription, which starts at the first `next` or when `opened` is read. */
export class FeedSubscription<Item> implements Subscription<Item>, SubscriberListener {
  /**
   * - "new": the subscription has not started.
   * - "running": it has started, and `#subscriber` is set.
   * - "failed": it could not start, and the next call of `next` will throw the error.
   * - "done": the iteration has ended, has thrown, or was ended by `return`.
   */
  #state: "new" | "running" | "failed" | "done" = "new";
  readonly #start: (listener: SubscriberListener) => Subscriber<Item>;
  #subscriber: Subscriber<Item> | undefined;
  #startError: unknown;
  readonly #trace = generatorTracer();
  readonly #opened = Promise.withResolvers<void>();
  /** The pending calls of `next`, oldest first. */
  readonly #waiting: PromiseWithResolvers<IteratorResult<Item>>[] = [];

  /** `start` is called to start the subscription. It may throw, as for invalid arguments. */
  constructor(start: (listener: SubscriberListener) => Subscriber<Item>) {
    this.#start = start;
    // A program that never reads `opened` gets the error from its loop, so this rejection must not
    // be reported as unhandled.
    this.#opened.promise.catch(() => {});
  }

  get opened(): Promise<void> {
    if (this.#state === "new") this.#begin();
    return this.#opened.promise;
  }

  /**
   * Whether the SUBSCRIBE has not been sent yet, so that no handler can have seen it. A peer group
   * reads this to decide whether the subscription can safely move to another peer.
   */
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

  /** Ends the subscription at once, even while a call of `next` is pending. */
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

  /**
   * Ends the subscription, as `return` does. Node's `Readable.from` calls this when its stream is
   * destroyed with an error.
   */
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

  /**
   * Rejects with `error` two microtasks later. By then the application is awaiting the result, so
   * the error's async stack trace can include the application's loop.
   */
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

  /**
   * Returns the next result, or `undefined` if there is none until `onReadable` is called. If the
   * feed has failed, this throws the error once, and reports the end of the iteration afterwards.
   */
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
 * Makes a generator's `return` and `throw` call `leave` first. On their own, those methods wait for
 * a pending `next`, which never settles on an idle feed. `leave` must make that `next` settle.
 */
export function leavable<T>(items: AsyncGenerator<T>, leave: () => unknown): AsyncGenerator<T> {
  const [finish, fail] = [items.return.bind(items), items.throw.bind(items)];
  items.return = (value): Promise<IteratorResult<T>> => (leave(), finish(value));
  items.throw = (error): Promise<IteratorResult<T>> => (leave(), fail(error));
  return items;
}
