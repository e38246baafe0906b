import { RequestFailureReason } from "../base/errors.ts";
import { type ConnectionPermits, PermitLimiter } from "../base/permits.ts";
import type { Timer } from "../base/timers.ts";
import type { Link } from "../connect/link.ts";
import type { DropReason } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { Dispatcher } from "./dispatcher.ts";
import type { InboundMessage } from "./inbound_message.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "requests">;

/** How often a node that has stopped reading looks for a circle. */
const CHECK_MS = 20;

/** The share of its life for which a nested request must be held up to show a circle. */
const HELD_SHARE = 0.1;

/** The same for a request with no `parent`, which may be nested too, while no permit comes free. */
const STUCK_SHARE = 0.5;

/** A message's wait for permits. */
export interface PermitWait {
  /** Resolves when the message has its permits, or has been dropped. */
  readonly ended: Promise<void>;
  /** Drops the message. */
  stop(reason: DropReason): void;
}

/**
 * Has messages wait for permits, and breaks a circle of full nodes. In one, each node's permits are
 * held by handlers that await the next, which has stopped reading too. A node that may be in one
 * reads on: it refuses new requests, and has a small spare budget for nested ones, and for messages
 * that cannot be refused.
 */
export class PermitWaits {
  readonly #parts: Needs;
  readonly #dispatcher: Dispatcher;
  readonly #links: () => readonly Link[];
  readonly #spare: ConnectionPermits;
  #checkedAt = -Infinity;
  #inCircleUntil = -Infinity;
  /** When each wait began, oldest first. */
  readonly #since = new Map<InboundMessage, number>();

  constructor(parts: Needs, dispatcher: Dispatcher, links: () => readonly Link[]) {
    const { connectionBytes } = parts.settings.limits.inbound;
    this.#parts = parts;
    this.#dispatcher = dispatcher;
    this.#links = links;
    this.#spare = new PermitLimiter({ connectionBytes, endpointBytes: 0 }).endpoint()
      .connection();
  }

  /** Starts the wait of a message that has found no room. */
  begin(message: InboundMessage): PermitWait {
    const { clock, timers, settings } = this.#parts;
    const { promise: ended, resolve } = Promise.withResolvers<void>();
    let timer: Timer | undefined;
    let leaveQueue = (): void => {};
    const end = (): void => {
      this.#since.delete(message);
      timers.cancel(timer);
      resolve();
    };
    const stop = (reason: DropReason): void => {
      leaveQueue();
      if (reason === RequestFailureReason.OVERLOADED) this.#dispatcher.shed(message);
      else this.#dispatcher.drop(message, reason, "the connection closed");
      end();
    };
    const take = (permits: ConnectionPermits): void => {
      message.heldPermits = permits;
      end();
    };
    const queueFor = (permits: ConnectionPermits): void => {
      leaveQueue();
      leaveQueue = permits.acquire(message.charge, () => take(permits));
    };
    const fitsNested = message.nested && message.charge <= settings.limits.inbound.connectionBytes;
    let chances = fitsNested ? 1 : 0;
    const check = (): void => {
      const now = clock.now();
      if (now >= message.deadline) return stop(RequestFailureReason.TIMEOUT);
      timer = timers.at(Math.min(message.deadline, now + CHECK_MS), check);
      if (message.request || !settings.shedding || !this.#mayBeInCircle(now)) return;
      if (!message.refusable) {
        if (!this.#spare.tryAcquire(message.charge)) return;
        leaveQueue();
        take(this.#spare);
      } else if (chances-- > 0) queueFor(this.#spare);
      else stop(RequestFailureReason.OVERLOADED);
    };
    this.#since.set(message, clock.now());
    message.whenCancelled(() => stop("ABORTED"));
    queueFor(message.permits);
    if (message.heldPermits === undefined) check();
    return { ended, stop };
  }

  #mayBeInCircle(now: number): boolean {
    if (now < this.#inCircleUntil) return true;
    if (now - this.#checkedAt < CHECK_MS || this.#parts.requests.size === 0) return false;
    this.#checkedAt = now;
    const full = new Set(this.#links().filter((link) => link.peerHeld).map((link) => link.peer));
    if (full.size === 0) return false;
    const [stuckSince] = this.#since.values();
    const held = this.#parts.requests.callbacks.find(({ peer, deadline, callback: request }) => {
      const share = (now - request.sentAt) / (deadline - request.sentAt);
      const stuck = now - stuckSince >= STUCK_SHARE * (deadline - request.sentAt);
      return full.has(peer) && (request.nested ? share >= HELD_SHARE : stuck);
    });
    if (held === undefined) return false;
    this.#inCircleUntil = now + HELD_SHARE * (held.deadline - held.callback.sentAt);
    return true;
  }
}
