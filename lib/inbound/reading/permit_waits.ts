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
 * received messages. Reading is paused meanwhile, which applies backpressure to the sender.
 *
 * Nodes that wait for each other in this way can deadlock (see `DeadlockDetector`). A node that
 * detects a deadlock breaks it by reading on. It refuses new requests, and uses a small reserve
 * budget for nested requests, which running handlers are waiting for, and for messages that cannot
 * be refused.
 */
export class PermitWaits {
  readonly #parts: Needs;
  readonly #dispatcher: Dispatcher;
  readonly #deadlock: DeadlockDetector;
  /**
   * The budget that is used only in a deadlock. It is one `connectionBytes`, shared by all peers.
   */
  readonly #reserve: ConnectionPermits;
  /** When each current wait began, oldest first. */
  readonly #since = new Map<InboundMessage, number>();

  constructor(parts: Needs, dispatcher: Dispatcher, links: () => readonly Link[]) {
    const { connectionBytes } = parts.settings.limits.inbound;
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.#deadlock = new DeadlockDetector(parts, links);
    this.#reserve = new PermitLimiter({ connectionBytes, endpointBytes: 0 }).endpoint()
      .connection();
  }

  /** Starts the wait of a message for which the budget or the JavaScript heap has no room. */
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
    // In a deadlock, a nested request may wait for the reserve until the next check before it is
    // refused.
    let reserveAttempts = fitsNested ? 1 : 0;
    // Runs at once, and then every `CHECK_MS` until the wait ends.
    const check = (): void => {
      const now = clock.now();
      if (now >= message.deadline) return stop(RequestFailureReason.TIMEOUT);
      timer = timers.at(Math.min(message.deadline, now + CHECK_MS), check);
      if (leaveQueue === undefined && this.#dispatcher.heap.mayHold(message)) {
        queueFor(message.permits);
        if (message.heldPermits !== undefined) return;
      }
      const [stuckSince] = this.#since.values();
      const deadlocked = this.#deadlock.isDeadlocked(stuckSince, now);
      if (!deadlocked || message.answeredRequest || !settings.shedding) return;
      if (!message.refusable) {
        if (!this.#reserve.tryAcquire(message.permitBytes)) return;
        leaveQueue?.();
        take(this.#reserve);
      } else if (reserveAttempts-- > 0) queueFor(this.#reserve);
      else stop(RequestFailureReason.OVERLOADED);
    };
    this.#since.set(message, clock.now());
    message.whenCancelled(() => stop("ABORTED"));
    check();
    return { ended, stop };
  }
}
