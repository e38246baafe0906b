import { RequestFailureReason } from "../../base/errors.ts";
import { type ConnectionPermits, PermitLimiter } from "../../base/permits.ts";
import type { Timer } from "../../base/timers.ts";
import type { Link } from "../../connect/link.ts";
import type { DropReason } from "../../node/counters.ts";
import type { Uses } from "../../node/parts.ts";
import { CHECK_MS, DeadlockDetector } from "./deadlock_detector.ts";
import type { Dispatcher } from "../dispatcher.ts";
import type { InboundMessage } from "../inbound_message.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "requests">;

/** One message's wait for permits. Its read loop reads nothing until the wait ends. */
export interface PermitWait {
  /** Resolves when the message has its permits, or has been dropped. */
  readonly ended: Promise<void>;
  /** Ends the wait by dropping the message. */
  stop(reason: DropReason): void;
}

/**
 * Makes a message wait until there are permits for it, that is, room in the memory budget for
 * received messages. The message also waits while the objects of received messages fill their share
 * of the JavaScript heap (see `HeapShare`). Reading is paused meanwhile, which applies backpressure
 * to the sender.
 *
 * Nodes that wait for each other in this way can deadlock (see `DeadlockDetector`). The `shedding`
 * option, which is on by default, lets an overloaded node refuse requests without running them.
 * With that option, a node that detects a deadlock breaks it by ending the waits, so that its read
 * loops can resume. How a wait ends depends on the kind of message:
 *
 * - A message that is not refusable takes its permits from a small emergency budget, as soon as
 *   that budget has room. This applies to one-way messages, and to requests from callers that do
 *   not understand an `OVERLOADED` reply, such as Cassandra.
 * - A nested request is one that a running handler on the sending node is waiting for, so serving
 *   it lets that handler end and free its permits. It may wait for the emergency budget for
 *   `CHECK_MS`, and is refused if it gets no permits in that time.
 * - Any other request is refused at once.
 * - A reply keeps waiting. Replies have a budget of their own, of which the deadlocked handlers
 *   hold nothing. That budget is freed as earlier replies finish arriving, so a reply's wait does
 *   not depend on any handler.
 */
export class PermitWaits {
  readonly #parts: Needs;
  readonly #dispatcher: Dispatcher;
  readonly #deadlock: DeadlockDetector;
  /**
   * The emergency budget, which is used only in a deadlock. All peers share it, and its size is
   * `limits.inbound.connectionBytes`. It is separate from the per-peer and global
   * reserves of base/permits.ts.
   */
  readonly #emergencyBudget: ConnectionPermits;
  /** When each current wait began, oldest first. */
  readonly #since = new Map<InboundMessage, number>();

  constructor(parts: Needs, dispatcher: Dispatcher, links: () => readonly Link[]) {
    const { connectionBytes } = parts.settings.limits.inbound;
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.#deadlock = new DeadlockDetector(parts, links);
    this.#emergencyBudget = new PermitLimiter({ connectionBytes, endpointBytes: 0 }).endpoint()
      .connection();
  }

  /** Starts a message's wait: first for room in the heap if there is none, and then for permits. */
  begin(message: InboundMessage): PermitWait {
    const { clock, timers, settings } = this.#parts;
    const { promise: ended, resolve } = Promise.withResolvers<void>();
    let timer: Timer | undefined;
    // Withdraws the message from the queue of a budget. It is undefined while the message still
    // waits for room in the heap, because the message joins a queue only after that.
    let leaveQueue: (() => void) | undefined;
    const end = (): void => {
      this.#since.delete(message);
      timers.cancel(timer);
      resolve();
    };
    const stop = (reason: DropReason): void => {
      leaveQueue?.();
      if (reason === RequestFailureReason.OVERLOADED) this.#dispatcher.shed(message);
      else this.#dispatcher.drop(message, reason, "the connection closed");
      end();
    };
    const take = (permits: ConnectionPermits): void => {
      // A message has `ended` once the dispatcher has dropped or completed it. Its permits are
      // released at that moment and never again, so permits that are granted later must go back
      // now. This is only a safeguard, since `stop` leaves the queue before it drops the message.
      if (message.ended) permits.release(message.permitBytes);
      else message.heldPermits = permits;
      end();
    };
    const queueFor = (permits: ConnectionPermits): void => {
      leaveQueue?.();
      leaveQueue = permits.acquire(message.permitBytes, () => take(permits));
    };
    const fitsNested = message.nested &&
      message.permitBytes <= settings.limits.inbound.connectionBytes;
    // In a deadlock, a nested request that is small enough for the emergency budget may wait for
    // that budget once, until the next check, before it is refused.
    let emergencyAttempts = fitsNested ? 1 : 0;
    // Runs at once, and then every `CHECK_MS` until the wait ends.
    const check = (): void => {
      const now = clock.now();
      if (now >= message.deadline) return stop(RequestFailureReason.TIMEOUT);
      timer = timers.at(Math.min(message.deadline, now + CHECK_MS), check);
      // Once the heap has room, the message queues for its usual budget, which may grant it at
      // once.
      if (leaveQueue === undefined && this.#dispatcher.heap.mayHold(message)) {
        queueFor(message.permits);
        if (message.heldPermits !== undefined) return;
      }
      // The detector is given the time at which this node's oldest current wait began.
      const [stuckSince] = this.#since.values();
      const deadlocked = this.#deadlock.isDeadlocked(stuckSince, now);
      if (!deadlocked || message.answeredRequest || !settings.shedding) return;
      // The node is deadlocked, so this wait must end if it can. A message that cannot be refused
      // tries the emergency budget at each check, and otherwise stays in the queue of its usual
      // budget.
      if (!message.refusable) {
        if (!this.#emergencyBudget.tryAcquire(message.permitBytes)) return;
        leaveQueue?.();
        take(this.#emergencyBudget);
      } else if (emergencyAttempts-- > 0) queueFor(this.#emergencyBudget);
      else stop(RequestFailureReason.OVERLOADED);
    };
    this.#since.set(message, clock.now());
    message.whenCancelled(() => stop("ABORTED"));
    check();
    return { ended, stop };
  }
}
