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

/** A message's wait for permits. */
export interface PermitWait {
  /** Resolves when the message has its permits, or has been dropped. */
  readonly ended: Promise<void>;
  /** Drops the message. */
  stop(reason: DropReason): void;
}

/**
 * Has messages wait for permits, and breaks a deadlock of full nodes. A node that is in one reads
 * on: it refuses new requests, and has a small spare budget for nested requests and for messages
 * that cannot be refused.
 */
export class PermitWaits {
  readonly #parts: Needs;
  readonly #dispatcher: Dispatcher;
  readonly #deadlock: DeadlockDetector;
  readonly #spare: ConnectionPermits;
  /** When each wait began, oldest first. */
  readonly #since = new Map<InboundMessage, number>();

  constructor(parts: Needs, dispatcher: Dispatcher, links: () => readonly Link[]) {
    const { connectionBytes } = parts.settings.limits.inbound;
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.#deadlock = new DeadlockDetector(parts, links);
    this.#spare = new PermitLimiter({ connectionBytes, endpointBytes: 0 }).endpoint()
      .connection();
  }

  /** Starts the wait of a message that has found no room. */
  begin(message: InboundMessage): PermitWait {
    const { clock, timers, settings } = this.#parts;
    const { promise: ended, resolve } = Promise.withResolvers<void>();
    let timer: Timer | undefined;
    /** It is unset while the message waits for room in the heap, and so is in no queue. */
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
      if (message.ended) permits.release(message.charge);
      else message.heldPermits = permits;
      end();
    };
    const queueFor = (permits: ConnectionPermits): void => {
      leaveQueue?.();
      leaveQueue = permits.acquire(message.charge, () => take(permits));
    };
    const fitsNested = message.nested && message.charge <= settings.limits.inbound.connectionBytes;
    let chances = fitsNested ? 1 : 0;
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
      if (!deadlocked || message.request || !settings.shedding) return;
      if (!message.refusable) {
        if (!this.#spare.tryAcquire(message.charge)) return;
        leaveQueue?.();
        take(this.#spare);
      } else if (chances-- > 0) queueFor(this.#spare);
      else stop(RequestFailureReason.OVERLOADED);
    };
    this.#since.set(message, clock.now());
    message.whenCancelled(() => stop("ABORTED"));
    check();
    return { ended, stop };
  }
}
