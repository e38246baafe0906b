import { isSignal } from "../../base/brand.ts";
import { checkInteger, checkKeys, invalid } from "../../base/check.ts";
import { SignalWatch, type Watch } from "../../base/signals.ts";
import { TopicCursor, type TopicEntry } from "./topic_cursor.ts";

const DEFAULT_BUFFER = 1024;

/** The settings of a {@link Topic}. */
export interface TopicOptions {
  /**
   * How many items may wait for one subscriber. One more item fails that subscriber as
   * `OVERLOADED`. Default: 1,024.
   */
  buffer?: number;
}

/**
 * Delivers each published item to the current subscribers of its key, in order. Nothing is stored
 * for later subscribers.
 *
 * ```ts
 * import { defineFeed, MessagingService, text, Topic } from "@internode/messaging";
 *
 * const Room = defineFeed({ name: "ROOM", request: text, item: text });
 * const rooms = new Topic<string>();
 *
 * await using node = new MessagingService({ port: 0 });
 * node.handleFeed(Room, (room, { signal }) => rooms.subscribe(room, { signal }));
 * rooms.publish("lobby", "hello");
 * ```
 */
export class Topic<Item, Key = string> {
  readonly #buffer: number;
  readonly #subscribers = new Map<Key, Set<TopicCursor<Item>>>();
  readonly #signals = new SignalWatch();

  /** Makes a topic with no subscribers. */
  constructor(options: TopicOptions = {}) {
    checkKeys("The options object", options, ["buffer"]);
    const { buffer = DEFAULT_BUFFER } = options;
    checkInteger("buffer", buffer, 1);
    this.#buffer = buffer;
  }

  /**
   * Subscribes to a key at once, and returns the items that are published from now on. Leaving the
   * `for await` loop unsubscribes. Aborting `signal` unsubscribes too, and the loop then throws the
   * signal's reason.
   */
  subscribe(key: Key, options: { signal?: AbortSignal } = {}): AsyncIterableIterator<Item> {
    checkKeys("The options object", options, ["signal"]);
    const { signal } = options;
    if (signal !== undefined && !isSignal(signal)) invalid("signal", "an AbortSignal", signal);
    const cursors = this.#subscribers.get(key) ?? new Set();
    this.#subscribers.set(key, cursors);
    let watch: Watch | undefined;
    const cursor: TopicCursor<Item> = new TopicCursor(this.#buffer, () => {
      watch?.end();
      cursors.delete(cursor);
      if (cursors.size === 0) this.#subscribers.delete(key);
    });
    cursors.add(cursor);
    if (signal?.aborted) cursor.fail(signal.reason);
    else if (signal) watch = this.#signals.add(signal, ({ reason }) => cursor.fail(reason));
    return cursor;
  }

  /**
   * Queues an item for each subscriber of a key, and never waits. The item is encoded only once for
   * all the feeds whose handlers have returned the result of `subscribe` directly. Do not change
   * the item afterwards.
   */
  publish(key: Key, item: Item): void {
    const cursors = this.#subscribers.get(key);
    if (cursors === undefined) return;
    const entry: TopicEntry<Item> = { item, encoding: undefined, next: undefined };
    for (const cursor of cursors) cursor.push(entry);
  }
}
