import { UNQUEUED } from "../base/deadline_queue.ts";
import type { Timer } from "../base/timers.ts";
import type { DropReason } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import { type Ledger, reportDrop } from "./ledger.ts";
import type { MessageHolder, OutboundMessage } from "./outbound_message.ts";
import type { BorrowedPayload } from "./payload.ts";
import { MessageQueue } from "./queue.ts";

type Needs = Uses<"expiries" | "requests" | "events" | "totals" | "buffers">;

/**
 * A connection's queue with its bookkeeping. A message that is admitted holds permits until it ends,
 * once, in `sent` or in `lose`.
 */
export class Backlog {
  readonly queue: MessageQueue;
  readonly #parts: Needs;
  readonly #ledger: Ledger;
  readonly #holder: MessageHolder;
  /** Most messages leave at once, so each gets a timer only if it is still here when this fires. */
  #check: Timer | undefined;

  constructor(parts: Needs, ledger: Ledger, holder: MessageHolder) {
    this.queue = new MessageQueue(parts.buffers.blocks);
    this.#parts = parts;
    this.#ledger = ledger;
    this.#holder = holder;
  }

  /** Takes a message's permits, or returns false if there are none. */
  admit(message: OutboundMessage): boolean {
    return this.#ledger.acquire(message);
  }

  /** Queues a message that was admitted. */
  push(message: OutboundMessage, payload: BorrowedPayload): void {
    this.queue.push(message, payload);
    if (message.deadline < (this.#check?.deadline ?? Infinity)) this.#checkLater(message.deadline);
    message.holder = this.#holder;
    if (message.request !== undefined) message.request.queued = message;
  }

  /** Takes a message out of the queue. It keeps its permits. */
  take(message: OutboundMessage): void {
    this.queue.remove(message);
    this.#parts.expiries.cancel(message);
    message.holder = undefined;
    if (message.request !== undefined) message.request.queued = undefined;
  }

  /** Ends messages that were written. */
  sent(messages: readonly OutboundMessage[]): void {
    let charge = 0;
    for (const message of messages) {
      charge += message.charge;
      this.#ledger.outcomes.completed.add(message.size);
    }
    this.#parts.totals.sent += messages.length;
    this.#ledger.release(messages.length, charge);
  }

  /** Ends a message that is in no queue and was not written. */
  lose(message: OutboundMessage, reason: DropReason, detail: string, cause?: unknown): void {
    this.#ledger.release(1, message.charge);
    reportDrop(this.#parts, this.#ledger, message, { reason, detail, cause });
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

  #checkLater(deadline: number): void {
    const { expiries } = this.#parts;
    expiries.cancel(this.#check);
    this.#check = expiries.at(deadline, () => {
      this.#check = undefined;
      for (let message = this.queue.last; message?.slot === UNQUEUED; message = message.previous) {
        expiries.add(message);
      }
    });
  }
}
