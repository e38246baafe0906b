// This folder takes outgoing messages from a queue to a socket. Start here: a `SendQueue` holds the
// messages of one connection, and keeps their payloads in a `PayloadStore`. Each link (a socket
// that has completed its handshake) has a `WriteLoop`. The loop asks a `Packer` to turn a queue's
// messages into frames, and its `LinkShedder` decides which messages would arrive too late to be
// worth writing.

import { assertInvariant } from "../../base/assert.ts";
import { UNQUEUED } from "../../base/deadline_queue.ts";
import type { Timer } from "../../base/timers.ts";
import type { DropReason } from "../../node/counters.ts";
import type { Uses } from "../../node/parts.ts";
import { type ConnectionBudget, reportDrop } from "../budgets.ts";
import type { Drop, MessageHolder, OutboundMessage } from "../outbound_message.ts";
import type { BorrowedPayload } from "../payload.ts";
import type { Packer } from "./packer.ts";
import { PayloadStore } from "./payload_store.ts";
import type { WriteLoop } from "./write_loop.ts";

type Needs = Uses<"expiries" | "requests" | "events" | "totals" | "buffers" | "pool" | "progress">;

/**
 * The queue of one connection. It keeps its messages when the connection's link is replaced.
 *
 * A message that `add` accepts holds permits (bytes of the connection's budget) until it ends. It
 * ends exactly once: in `sent` if it was written, and otherwise in `lose`.
 */
export class SendQueue implements MessageHolder {
  readonly store: PayloadStore;
  readonly budget: ConnectionBudget;
  /**
   * The write loop that drains this queue, and that loop's packer for this queue. Both are unset
   * while there is no usable link. Only `drainTo` changes them.
   */
  writer: WriteLoop | undefined = undefined;
  packer: Packer | undefined = undefined;
  /**
   * How many messages have been accepted and have not ended. This includes messages that are no
   * longer in `store` because they are in a frame.
   */
  size = 0;
  /**
   * `replies` counts the replies in `store`, and `own` counts the other messages there that the
   * application itself has sent. Copies that this node forwards for a peer count as neither.
   */
  replies = 0;
  own = 0;
  readonly #parts: Needs;
  /**
   * A single timer for the earliest deadline among the messages that have no expiry timer yet. Most
   * messages leave at once, so a message gets its own timer only if it is still queued when this
   * one fires.
   */
  #expiryCheck: Timer | undefined;

  constructor(parts: Needs, budget: ConnectionBudget) {
    this.store = new PayloadStore(parts.buffers.blocks, parts.pool);
    this.budget = budget;
    this.#parts = parts;
  }

  /** Accepts a message for sending. Returns false if there are not enough permits. */
  add(message: OutboundMessage, payload: BorrowedPayload, now: number): boolean {
    if (!this.budget.acquire(message)) {
      // Messages in the packer's unsent frame cannot expire. Move them to `store`, where any that
      // have expired can be dropped to free permits.
      this.packer?.spill();
      return false;
    }
    assertInvariant(!message.holdsPermits, "a message is in only one send queue, and only once");
    message.holdsPermits = true;
    this.size++;
    if (this.packer === undefined) this.push(message, payload);
    else this.packer.add(message, payload, now);
    this.writer?.wake();
    return true;
  }

  /**
   * Makes `writer` the write loop that takes this queue's messages, from its next frame on. With
   * `undefined`, the messages stay queued.
   */
  drainTo(writer: WriteLoop | undefined): void {
    if (writer === this.writer) return;
    this.packer?.spill();
    this.writer = writer;
    this.packer = writer?.packerOf(this);
    if (this.next() !== undefined) writer?.wake();
  }

  /** The first queued message, skipping any large message that a link has started to write. */
  next(): OutboundMessage | undefined {
    let message = this.store.first;
    while (message !== undefined && message.holder !== this) message = message.next;
    return message;
  }

  withdraw(message: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void {
    this.drop(message, reason, "");
  }

  /** Drops the queued messages for which `which` returns true, or all if it is omitted. */
  discard(refusal: Drop, which?: (message: OutboundMessage) => boolean): void {
    for (let message = this.store.first, next; message !== undefined; message = next) {
      next = message.next;
      if (message.holder === this && (which?.(message) ?? true)) {
        this.drop(message, refusal.reason, refusal.detail, refusal.cause);
      }
    }
  }

  /** Puts a message that already holds its permits into `store`. */
  push(message: OutboundMessage, payload: BorrowedPayload): void {
    this.store.push(message, payload);
    if (message.deadline < (this.#expiryCheck?.deadline ?? Infinity)) {
      this.#checkLater(message.deadline);
    }
    message.holder = this;
    this.#count(message, 1);
    if (message.request !== undefined) message.request.queued = message;
  }

  /** Removes a message from `store` without ending it, so the message keeps its permits. */
  take(message: OutboundMessage): void {
    assertInvariant(message.holder !== undefined, "only a queued message is taken from its queue");
    this.store.remove(message);
    this.#parts.expiries.cancel(message);
    message.holder = undefined;
    this.#count(message, -1);
    if (message.request !== undefined) message.request.queued = undefined;
    this.#parts.progress.notify();
  }

  /** Ends messages that have been written: counts them and releases their permits. */
  sent(messages: readonly OutboundMessage[]): void {
    let charge = 0;
    for (const message of messages) {
      this.#markEnded(message);
      charge += message.charge;
      this.budget.outcomes.completed.add(message.size);
    }
    this.#parts.totals.sent += messages.length;
    this.budget.release(messages.length, charge);
    this.#parts.progress.notify();
  }

  /**
   * Ends a message that is not in `store` and was not completely written. It releases the permits,
   * counts the drop and fails the message's request.
   */
  lose(message: OutboundMessage, reason: DropReason, detail: string, cause?: unknown): void {
    this.#markEnded(message);
    this.budget.release(1, message.charge);
    this.#parts.progress.notify();
    reportDrop(this.#parts, this.budget, message, { reason, detail, cause });
  }

  /** Removes a message from `store`, and ends it as dropped. */
  drop(message: OutboundMessage, reason: DropReason, detail: string, cause?: unknown): void {
    this.take(message);
    this.lose(message, reason, detail, cause);
  }

  /** Cancels the expiry timer. Call this when the queue is empty and will not be used again. */
  close(): void {
    assertInvariant(this.next() === undefined, "a send queue is closed with no message waiting");
    this.#parts.expiries.cancel(this.#expiryCheck);
  }

  #markEnded(message: OutboundMessage): void {
    assertInvariant(message.holdsPermits, "a message ends exactly once, in SendQueue");
    assertInvariant(message.holder === undefined, "a message that ends has left its queue");
    message.holdsPermits = false;
    this.size--;
    assertInvariant(this.size >= 0, "a send queue's size is never negative");
  }

  #count({ verb, onBehalfOfPeer }: OutboundMessage, change: number): void {
    if (verb.isResponse) this.replies += change;
    else if (!onBehalfOfPeer) this.own += change;
    assertInvariant(this.replies >= 0 && this.own >= 0, "a send queue's counts are never negative");
  }

  #checkLater(deadline: number): void {
    const { expiries } = this.#parts;
    expiries.cancel(this.#expiryCheck);
    this.#expiryCheck = expiries.at(deadline, () => {
      this.#expiryCheck = undefined;
      for (let message = this.store.last; message?.slot === UNQUEUED; message = message.previous) {
        expiries.add(message);
      }
    });
  }
}
