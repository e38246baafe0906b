import { assertInvariant } from "../../base/assert.ts";
import type { Region } from "../../base/bytes.ts";
import { Task } from "./outbox.ts";
import type { ServedFeed } from "./served_feed.ts";

/**
 * Moves the items of one feed into its connection, within the feed's window. An item that does not
 * fit is sent in pieces, between which the connection's other feeds have their turns. The end of
 * the items goes to the feed's `onReturn` or `onThrow`.
 */
export abstract class ItemSender extends Task {
  protected readonly feed: ServedFeed;
  /** The item that has been sent in part, and where its unsent bytes begin. */
  #unsent: Region | undefined;
  #unsentAt = 0;
  #awaitsCredit = false;

  constructor(feed: ServedFeed) {
    super();
    this.feed = feed;
  }

  /** Asks for the first item. */
  abstract start(): void;

  /** Closes the source of the items, once the feed has ended on the wire. */
  abstract stop(): void;

  /** Drops what is unsent, because the feed has ended on the wire. */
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

  /** Whether an item has been sent in part. */
  protected get hasUnsent(): boolean {
    return this.#unsent !== undefined;
  }

  /** Sends bytes from `at` to `end`, as far as credit and room allow. Returns where it has stopped. */
  protected write(source: Region, at: number, end: number): number {
    const { feed } = this;
    const { connection } = feed;
    for (let count = 1; at < end && count > 0 && connection.outbox.hasRoom; at += count) {
      feed.written += count = connection.write(feed.id, feed, source, at, end - at);
    }
    return at;
  }

  /** Keeps an item's bytes from `at` on, and has `takeTurn` called when more of them can be sent. */
  protected sendLater(item: Region, at: number): void {
    assertInvariant((this.#unsent ?? item) === item, "a feed sends one item at a time");
    const { outbox } = this.feed.connection;
    this.#unsent = item;
    this.#unsentAt = at;
    // `write` has stopped for lack of either room or credit.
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

  /** Goes on with the item that has been sent in part. Returns whether all of it has now been sent. */
  protected sendUnsent(): boolean {
    return this.#unsent === undefined || this.send(this.#unsent, this.#unsentAt);
  }
}
