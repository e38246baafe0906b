import { ItemSender } from "./item_sender.ts";
import type { ServedFeed } from "./served_feed.ts";
import type { Encoding, TopicConsumer, TopicCursor, TopicEntry } from "./topic_cursor.ts";

/**
 * Sends the items of a feed whose handler has returned the result of `Topic.subscribe` itself,
 * without wrapping it in a generator. Each item is encoded once, and all such feeds copy the same
 * bytes.
 */
export class TopicSender extends ItemSender implements TopicConsumer<unknown> {
  readonly #cursor: TopicCursor<unknown>;
  /** The encoded size of the entries that still wait in the cursor. */
  #waitingBytes = 0;

  constructor(feed: ServedFeed, cursor: TopicCursor<unknown>) {
    if (cursor.consumer !== undefined) {
      throw new TypeError("Each feed needs its own call of the topic's subscribe");
    }
    super(feed);
    this.#cursor = cursor;
  }

  start(): void {
    const cursor = this.#cursor;
    cursor.consumer = this;
    for (let entry = cursor.first; entry !== undefined; entry = entry.next) this.onEntry(entry);
    if (cursor.ended) this.onEnd();
  }

  stop(): void {
    this.#cursor.close();
    this.feed.onReturn();
  }

  onEntry(entry: TopicEntry<unknown>): boolean {
    const { connected, connection, credit } = this.feed;
    if (!connected) return true;
    this.#waitingBytes += this.#encodingOf(entry).encoded?.bytes.length ?? Infinity;
    if (this.queue === undefined && !this.hasUnsent) connection.outbox.whenRoom(this);
    return this.#waitingBytes <= credit;
  }

  onEnd(): void {
    const { failure, first } = this.#cursor;
    // When a feed ends on the wire, its handler's signal aborts, which fails a cursor that was
    // given that signal. So if the feed is no longer connected, the cursor's failure is not an
    // error to report.
    if (!this.feed.connected) return this.feed.onReturn();
    if (failure !== undefined) {
      this.halt();
      return this.feed.onThrow(failure.error);
    }
    // A feed that ends normally must first send every waiting item. `run` calls this again then.
    if (first === undefined && !this.hasUnsent) this.feed.onReturn();
  }

  run(): boolean {
    const cursor = this.#cursor;
    if (!this.sendUnsent()) return false;
    while (cursor.first !== undefined) {
      const { encoded, error } = this.#encodingOf(cursor.take());
      if (encoded === undefined) {
        this.feed.failToEncode(error);
        return false;
      }
      this.#waitingBytes -= encoded.bytes.length;
      if (!this.send(encoded, 0)) return false;
    }
    if (cursor.ended) this.onEnd();
    return cursor.ended;
  }

  /**
   * Returns the entry's encoding for this feed's codec, and caches it on the entry for other feeds.
   */
  #encodingOf(entry: TopicEntry<unknown>): Encoding {
    const { host: { encoder }, registration, connection: { link: { version } } } = this.feed;
    const { limit } = encoder;
    const codec = registration.feed.item;
    for (let known = entry.encoding; known !== undefined; known = known.other) {
      if (known.codec === codec && known.version === version && known.limit === limit) return known;
    }
    let encoded: Encoding["encoded"];
    let error: unknown;
    try {
      encoder.encode(codec, entry.item, version);
      encoded = encoder.keep(0);
    } catch (thrown) {
      error = thrown;
    }
    return entry.encoding = { codec, version, limit, encoded, error, other: entry.encoding };
  }
}
