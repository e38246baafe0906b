import { invalid } from "../../base/check.ts";
import { Scope } from "../../base/scope.ts";
import { ItemSender } from "./item_sender.ts";
import { SLICE_MS } from "./scheduler.ts";
import type { ServedFeed } from "./served_feed.ts";

const DONE: IteratorResult<unknown> = { done: true, value: undefined };

/**
 * Sends the items of any async iterable. During a time slice, which is the feed's share of the
 * thread, it takes and sends one item after another. An item that is yielded after the slice has
 * ended waits for the feed's next slice. Such an item is called late, and suggests that the handler
 * computes for a long time between items. So the item is written to the socket before the iterator
 * is called again, and is not held up by the next computation.
 */
export class IteratorSender extends ItemSender {
  readonly #items: AsyncIterator<unknown>;
  /** The handler's `AsyncLocalStorage` context, in which its iterator is always called. */
  readonly #scope = new Scope();
  /** An item that has been yielded, and waits for a time slice or for room in the outbox. */
  #pendingItem: IteratorResult<unknown> | undefined;
  #sliceEndsAt = -Infinity;
  /** Whether the current item was yielded after the time slice had ended. */
  #late = false;
  /** Whether the iterator has ended or been closed, so that `return` must not be called. */
  #finished = false;

  /** Throws if `items` is not an async iterable. */
  constructor(feed: ServedFeed, items: AsyncIterable<unknown>) {
    super(feed);
    this.#items = iteratorOf(items);
  }

  start(): void {
    this.#pullItem();
  }

  /** Calls the iterator's `return` at once, even if a call of `next` is still pending. */
  stop(): void {
    if (!this.#finished) this.#close().then(() => this.feed.onReturn(), this.#onError);
  }

  override halt(): void {
    super.halt();
    this.#pendingItem = undefined;
  }

  run(): boolean {
    const pending = this.#pendingItem;
    this.#pendingItem = undefined;
    if (!(pending === undefined ? this.sendUnsent() : this.#sendItem(pending.value))) return false;
    if (this.#late) {
      this.#late = false;
      this.feed.connection.outbox.afterWrite(this);
      return false;
    }
    this.#sliceEndsAt = this.feed.host.parts.timers.recent() + SLICE_MS;
    this.#scope.run(() => this.#pullItem());
    return true;
  }

  #pullItem(): void {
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
      this.#pendingItem = result;
      outbox.whenRoom(this);
    } else if (this.#sendItem(result.value)) this.#pullItem();
  };

  readonly #onError = (error: unknown): void => {
    this.#finished = true;
    this.feed.onThrow(error);
  };

  /** Encodes and sends an item. Returns whether the whole item has been sent. */
  #sendItem(item: unknown): boolean {
    const { host: { encoder }, registration, connection } = this.feed;
    try {
      const encoded = encoder.encode(registration.feed.item, item, connection.link.version);
      const reached = this.write(encoded, 0, encoded.position);
      if (reached === encoded.position) encoder.discard();
      else this.sendLater(encoder.keep(reached), 0);
      return !this.hasUnsent;
    } catch (error) {
      // Fail the feed first, which aborts the handler's signal and then closes the iterator.
      // Waiting here for the iterator to close could hang, as its `finally` may wait for that
      // signal.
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

/**
 * Returns an iterator over `items`. For a Web or Node.js stream, its `return` cancels the stream at
 * once, whereas the stream's own iterator would first wait for the next chunk.
 */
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
    // Destroying the stream rejects the pending read, which must not count as a handler's error.
    next: () => iterator.next().catch((error) => closed ? DONE : Promise.reject(error)),
    return(): Promise<IteratorResult<unknown>> {
      closed = true;
      stream.destroy!();
      return Promise.resolve(DONE);
    },
  };
}
