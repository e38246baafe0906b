import { RequestFailureReason } from "../base/errors.ts";
import type { Direction, RefusalReason } from "./events.ts";
import { VerbStats } from "./verb_stats.ts";

/** Why a message was not delivered: a failure reason, an `AbortSignal`, or a sink's filter. */
export type DropReason = `${RequestFailureReason}` | "ABORTED" | "FILTERED";

/** How many messages of one verb were dropped for one reason. */
export interface DropMetrics {
  /** Whether they were being received or sent. */
  direction: Direction;
  /** The verb's name; `"UNKNOWN"` for all ids that this node does not know. */
  verb: string;
  /** Why they were dropped. */
  reason: DropReason;
  /** How many. */
  count: number;
}

/** A count of messages and of their bytes. */
export class MessageCounter {
  count = 0;
  bytes = 0;

  add(bytes: number): void {
    this.count++;
    this.bytes += bytes;
  }
}

/** The tallies of one connection's messages, by how they ended. */
export class Outcomes {
  readonly completed: MessageCounter = new MessageCounter();
  readonly expired: MessageCounter = new MessageCounter();
  readonly overloaded: MessageCounter = new MessageCounter();
  readonly failed: MessageCounter = new MessageCounter();

  drop(reason: DropReason, bytes: number): void {
    if (reason === RequestFailureReason.TIMEOUT) this.expired.add(bytes);
    else if (reason === RequestFailureReason.OVERLOADED) this.overloaded.add(bytes);
    else this.failed.add(bytes);
  }
}

/** The counters of a whole service, which outlive the peers that they came from. */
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
