import { invalid } from "../../base/check.ts";
import { Scope } from "../../base/scope.ts";
import { ItemSender } from "./item_sender.ts";
import { SLICE_MS } from "./scheduler.ts";
import type { ServedFeed } from "./served_feed.ts";

const DONE: IteratorResult<unknown> = { done: true, value: undefined };

/**
 * Sends the items of any async iterable. For one slice of time it takes item after item. An item
 * that comes later waits for the feed's turn, and is written before the next is asked for, because
 * the handler may then compute for long.
 */
export class IteratorSender extends ItemSender {
  readonly #items: AsyncIterator<unknown>;
  /** The handler's `AsyncLocalStorage` context, in which its iterator is always called. */
  readonly #scope = new Scope();
  /** The item that waits for the feed's turn. */
  #held: IteratorResult<unknown> | undefined;
  #sliceEndsAt = -Infinity;
  /** Whether the item that is being sent came after the end of its slice. */
  #late = false;
  /** Whether the iterator has ended or been closed, so that `return` must not be called. */
  #finished = false;

  /** It throws if `items` is no async iterable. */
  constructor(feed: ServedFeed, items: AsyncIterable<unknown>) {
    super(feed);
    this.#items = iteratorOf(items);
  }

  start(): void {
    this.#ask();
  }

  /** Calls `return` at once, though `next` may still be waiting. */
  stop(): void {
    if (!this.#finished) this.#close().then(() => this.feed.onReturn(), this.#onError);
  }

  override halt(): void {
    super.halt();
    this.#held = undefined;
  }

  takeTurn(): boolean {
    const held = this.#held;
    this.#held = undefined;
    if (!(held === undefined ? this.sendUnsent() : this.#sendItem(held.value))) return false;
    if (this.#late) {
      this.#late = false;
      this.feed.connection.outbox.afterWrite(this);
      return false;
    }
    this.#sliceEndsAt = this.feed.host.parts.timers.recent() + SLICE_MS;
    this.#scope.run(() => this.#ask());
    return true;
  }

  #ask(): void {
    try {
      Promise.resolve(this.#items.next()).then(this.#onResult, this.#onError);
    } catch (error) {
      this.#onError(error);
    }
  }

  readonly #onResult = (result: IteratorResult<unknown>): void => {
    const { connected, connection: { outbox }, host } = this.feed;
    if (typeof result !== "object" || result === null) {
      return this.#onError(new TypeError("The iterator of a feed's handler gave no result object"));
    }
    if (result.done) {
      this.#finished = true;
      return this.feed.onReturn();
    }
    if (!connected) return;
    this.#late = host.parts.timers.recent() >= this.#sliceEndsAt;
    if (this.#late || !outbox.hasRoom) {
      this.#held = result;
      outbox.whenRoom(this);
    } else if (this.#sendItem(result.value)) this.#ask();
  };

  readonly #onError = (error: unknown): void => {
    this.#finished = true;
    this.feed.onThrow(error);
  };

  /** Returns whether the whole item has been sent. */
  #sendItem(item: unknown): boolean {
    const { host: { encoder }, registration, connection } = this.feed;
    try {
      const encoded = encoder.encode(registration.feed.item, item, connection.link.version);
      const reached = this.write(encoded, 0, encoded.position);
      if (reached === encoded.position) encoder.discard();
      else this.sendLater(encoder.keep(reached), 0);
      return !this.hasUnsent;
    } catch (error) {
      // The iterator is closed as for any early end, since its `finally` may wait for the signal.
      this.feed.failToEncode(error);
      return false;
    }
  }

  async #close(): Promise<void> {
    this.#finished = true;
    await this.#scope.run(() => this.#items.return?.());
  }
}

/** The parts of a Node.js `Readable` that closing it needs. */
interface NodeStream extends AsyncIterable<unknown> {
  pipe?: unknown;
  destroy?(): unknown;
}

/** An iterator whose `return` takes effect at once. A stream's own would wait for the next chunk. */
function iteratorOf(items: AsyncIterable<unknown>): AsyncIterator<unknown> {
  if (typeof (items as ReadableStream | undefined)?.getReader === "function") {
    const reader = (items as ReadableStream).getReader();
    return {
      next: () => reader.read() as Promise<IteratorResult<unknown>>,
      return: () => reader.cancel().then(() => DONE),
    };
  }
  const iterator = items?.[Symbol.asyncIterator]?.() ??
    invalid("What a feed's handler returns", "an async iterable", items);
  const stream: NodeStream = items;
  if (typeof stream.pipe !== "function" || typeof stream.destroy !== "function") return iterator;
  let closed = false;
  return {
    // Destroying the stream fails the pending read, which is no fault of the handler's.
    next: () => iterator.next().catch((error) => closed ? DONE : Promise.reject(error)),
    return(): Promise<IteratorResult<unknown>> {
      closed = true;
      stream.destroy!();
      return Promise.resolve(DONE);
    },
  };
}
