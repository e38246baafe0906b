import { assertInvariant } from "../../base/assert.ts";
import type { Region } from "../../base/bytes.ts";
import { Task } from "./outbox.ts";
import type { ServedFeed } from "./served_feed.ts";

/**
 * Writes the items of one feed to its connection, within the feed's flow-control window. An item
 * that does not fit is sent in pieces, and the connection's other feeds may send between the
 * pieces. When the source of the items ends or fails, a subclass calls the feed's `onReturn` or
 * `onThrow`.
 */
export abstract class ItemSender extends Task {
  protected readonly feed: ServedFeed;
  /** The item that has been sent only in part. Its unsent bytes begin at `#unsentAt`. */
  #unsent: Region | undefined;
  #unsentAt = 0;
  #awaitsCredit = false;

  constructor(feed: ServedFeed) {
    super();
    this.feed = feed;
  }

  /** Begins to take items from the source. */
  abstract start(): void;

  /**
   * Closes the source of the items. It is called after the feed has ended on the wire, which means
   * that no more messages are exchanged for the feed.
   */
  abstract stop(): void;

  /** Stops sending and drops any unsent bytes, because the feed has ended on the wire. */
  halt(): void {
    this.dequeue();
    this.#unsent = undefined;
    this.#awaitsCredit = false;
  }

  onCredit(): void {
    if (!this.#awaitsCredit) return;
    this.#awaitsCredit = false;
    this.feed.connection.outbox.whenRoom(this);
  }

  /** Whether an item has been sent only in part. */
  protected get hasUnsent(): boolean {
    return this.#unsent !== undefined;
  }

  /**
   * Sends the bytes from `at` to `end`, as far as the feed's credit and the room in the outbox
   * allow. Returns the offset of the first byte that was not sent.
   */
  protected write(source: Region, at: number, end: number): number {
    const { feed } = this;
    const { connection } = feed;
    for (let count = 1; at < end && count > 0 && connection.outbox.hasRoom; at += count) {
      feed.written += count = connection.write(feed.id, feed, source, at, end - at);
    }
    return at;
  }

  /**
   * Keeps an item's bytes from `at` on, and arranges for `run` to be called when more can be sent.
   */
  protected sendLater(item: Region, at: number): void {
    assertInvariant((this.#unsent ?? item) === item, "a feed sends one item at a time");
    const { outbox } = this.feed.connection;
    this.#unsent = item;
    this.#unsentAt = at;
    // `write` stops only for lack of room or of credit. So if there is room, credit has run out.
    if (outbox.hasRoom) this.#awaitsCredit = true;
    else outbox.whenRoom(this);
  }

  /** Sends an item's bytes from `at` on. Returns false if some of them had to be left for later. */
  protected send(item: Region, at: number): boolean {
    const reached = this.write(item, at, item.bytes.length);
    if (reached < item.bytes.length) this.sendLater(item, reached);
    else this.#unsent = undefined;
    return this.#unsent === undefined;
  }

  /** Continues the partly sent item, if there is one. Returns whether nothing is left unsent. */
  protected sendUnsent(): boolean {
    return this.#unsent === undefined || this.send(this.#unsent, this.#unsentAt);
  }
}
