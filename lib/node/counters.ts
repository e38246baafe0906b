import { RequestFailureReason } from "../base/errors.ts";
import type { Direction, RefusalReason } from "./events.ts";
import { VerbStats } from "./verb_stats.ts";

/**
 * Why a message was not delivered: a {@link RequestFailureReason}, `"ABORTED"` if its request was
 * aborted, or `"FILTERED"` if a filter in `inboundSink` or `outboundSink` dropped it.
 */
export type DropReason = `${RequestFailureReason}` | "ABORTED" | "FILTERED";

/** The number of messages of one verb that were dropped for one reason. */
export interface DropMetrics {
  /** `"inbound"` if the messages were being received, and `"outbound"` if they were being sent. */
  direction: Direction;
  /** The verb's name, or `"UNKNOWN"` for all verb ids that this node does not know. */
  verb: string;
  /** Why the messages were dropped. */
  reason: DropReason;
  /** The number of messages dropped since the service was created. */
  count: number;
}

/** Counts messages and their total size. */
export class MessageCounter {
  count = 0;
  bytes = 0;

  add(bytes: number): void {
    this.count++;
    this.bytes += bytes;
  }
}

/**
 * Counts the messages of one connection or peer by their outcome: completed, or dropped for one of
 * three kinds of reason. Each message is in exactly one counter.
 */
export class Outcomes {
  readonly completed: MessageCounter = new MessageCounter();
  readonly expired: MessageCounter = new MessageCounter();
  readonly overloaded: MessageCounter = new MessageCounter();
  readonly failed: MessageCounter = new MessageCounter();

  /** Counts a message of `bytes` bytes that was dropped for this reason. */
  drop(reason: DropReason, bytes: number): void {
    if (reason === RequestFailureReason.TIMEOUT) this.expired.add(bytes);
    else if (reason === RequestFailureReason.OVERLOADED) this.overloaded.add(bytes);
    else this.failed.add(bytes);
  }
}

/**
 * The counters of a whole service. Unlike a peer's counters, they are kept when the node frees its
 * state for that peer.
 */
export class Totals {
  sent = 0;
  processed = 0;
  timeouts = 0;
  declined = 0;
  readonly handlers: VerbStats = new VerbStats();
  readonly callers: VerbStats = new VerbStats();
  readonly refused: Record<RefusalReason, number> = {
    handshake: 0,
    tls: 0,
    version: 0,
    authentication: 0,
    limit: 0,
  };
  readonly #drops = new Map<string, DropMetrics>();

  drop(direction: Direction, verb: string, reason: DropReason): void {
    const key = `${direction} ${reason} ${verb}`;
    const row = this.#drops.get(key);
    if (row === undefined) this.#drops.set(key, { direction, verb, reason, count: 1 });
    else row.count++;
  }

  drops(): DropMetrics[] {
    return Array.from(this.#drops.values(), (row) => ({ ...row }));
  }
}
