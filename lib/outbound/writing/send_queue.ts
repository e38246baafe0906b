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
 * A connection's queue with its bookkeeping. It outlives its links. A message that is admitted
 * holds permits until it ends, once, in `sent` or in `lose`.
 */
export class SendQueue implements MessageHolder {
  readonly store: PayloadStore;
  readonly budget: ConnectionBudget;
  /** Both are unset while there is no link to take messages. Only `drainTo` changes them. */
  writer: WriteLoop | undefined = undefined;
  packer: Packer | undefined = undefined;
  /** How many messages have been admitted and have not ended. */
  size = 0;
  /** How many of the queued ones are replies, and how many are the application's own. */
  replies = 0;
  own = 0;
  readonly #parts: Needs;
  /** Most messages leave at once, so each gets a timer only if it is still here when this fires. */
  #check: Timer | undefined;

  constructor(parts: Needs, budget: ConnectionBudget) {
    this.store = new PayloadStore(parts.buffers.blocks, parts.pool);
    this.budget = budget;
    this.#parts = parts;
  }

  /** Returns false if there are no permits for the message. */
  add(message: OutboundMessage, payload: BorrowedPayload, now: number): boolean {
    if (!this.budget.acquire(message)) {
      // Only in the queue can expired messages be found, and make room.
      this.packer?.spill();
      return false;
    }
    this.size++;
    if (this.packer === undefined) this.push(message, payload);
    else this.packer.add(message, payload, now);
    this.writer?.wake();
    return true;
  }

  /** Gives its messages to a link from the next frame on, or with `undefined` keeps them. */
  drainTo(writer: WriteLoop | undefined): void {
    if (writer === this.writer) return;
    this.packer?.spill();
    this.writer = writer;
    this.packer = writer?.packerOf(this);
    if (this.next() !== undefined) writer?.wake();
  }

  /** The first queued message that no link is in the middle of. */
  next(): OutboundMessage | undefined {
    let message = this.store.first;
    while (message !== undefined && message.holder !== this) message = message.next;
    return message;
  }

  withdraw(message: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void {
    this.drop(message, reason, "");
  }

  /** Drops the queued messages that `which` picks, or all of them. */
  discard(refusal: Drop, which?: (message: OutboundMessage) => boolean): void {
    for (let message = this.store.first, next; message !== undefined; message = next) {
      next = message.next;
      if (message.holder === this && (which?.(message) ?? true)) {
        this.drop(message, refusal.reason, refusal.detail, refusal.cause);
      }
    }
  }

  /** Queues a message that was admitted. */
  push(message: OutboundMessage, payload: BorrowedPayload): void {
    this.store.push(message, payload);
    if (message.deadline < (this.#check?.deadline ?? Infinity)) this.#checkLater(message.deadline);
    message.holder = this;
    this.#count(message, 1);
    if (message.request !== undefined) message.request.queued = message;
  }

  /** Takes a message out of the queue. It keeps its permits. */
  take(message: OutboundMessage): void {
    this.store.remove(message);
    this.#parts.expiries.cancel(message);
    message.holder = undefined;
    this.#count(message, -1);
    if (message.request !== undefined) message.request.queued = undefined;
  }

  /** Ends messages that were written. */
  sent(messages: readonly OutboundMessage[]): void {
    let charge = 0;
    for (const message of messages) {
      charge += message.charge;
      this.budget.outcomes.completed.add(message.size);
    }
    this.#parts.totals.sent += messages.length;
    this.size -= messages.length;
    this.budget.release(messages.length, charge);
    this.#parts.progress.notify();
  }

  /** Ends a message that is in no queue and was not written. */
  lose(message: OutboundMessage, reason: DropReason, detail: string, cause?: unknown): void {
    this.size--;
    this.budget.release(1, message.charge);
    this.#parts.progress.notify();
    reportDrop(this.#parts, this.budget, message, { reason, detail, cause });
  }

  /** Ends a message that is still queued. */
  drop(message: OutboundMessage, reason: DropReason, detail: string, cause?: unknown): void {
    this.take(message);
    this.lose(message, reason, detail, cause);
  }

  /** Lets go of the timer, once the queue is empty for good. */
  close(): void {
    this.#parts.expiries.cancel(this.#check);
  }

  #count({ verb, forPeer }: OutboundMessage, change: number): void {
    if (verb.isResponse) this.replies += change;
    else if (!forPeer) this.own += change;
  }

  #checkLater(deadline: number): void {
    const { expiries } = this.#parts;
    expiries.cancel(this.#check);
    this.#check = expiries.at(deadline, () => {
      this.#check = undefined;
      for (let message = this.store.last; message?.slot === UNQUEUED; message = message.previous) {
        expiries.add(message);
      }
    });
  }
}
