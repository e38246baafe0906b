import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { RequestFailureReason } from "../base/errors.ts";
import type { ConnectionPermits, EndpointPermits, PermitLimiter } from "../base/permits.ts";
import { Outcomes } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { OutboundMessage, Refusal } from "./outbound_message.ts";

type Needs = Uses<"requests" | "events" | "totals">;

/** How full a connection's queue is. All sizes count each message's overhead. */
export interface Writability {
  /** False from when `pendingBytes` passes the high water mark until it falls to the low one. */
  isWritable: boolean;
  /** The bytes that are queued or being written. */
  pendingBytes: number;
  /** How much more can be queued before the connection is unwritable; 0 if it is. */
  bytesBeforeUnwritable: number;
  /** How much must drain before the connection is writable; 0 if it is. */
  bytesBeforeWritable: number;
}

/** The writability of a queue whose own budget is `budget`. The marks are a half and a quarter. */
export function writabilityOf(budget: number, ledger: Ledger | undefined): Writability {
  const isWritable = ledger?.isWritable ?? true;
  const pendingBytes = ledger?.permits.usingBytes ?? 0;
  return {
    isWritable,
    pendingBytes,
    bytesBeforeUnwritable: isWritable ? highMark(budget) - pendingBytes + 1 : 0,
    bytesBeforeWritable: isWritable ? 0 : pendingBytes - lowMark(budget),
  };
}

const highMark = (budget: number): number => Math.floor(budget / 2);
const lowMark = (budget: number): number => Math.floor(budget / 4);

/** Counts a message that will not be sent, and fails its request. */
export function reportDrop(
  parts: Needs,
  ledger: Ledger | undefined,
  message: OutboundMessage,
  { reason, detail, cause }: Refusal,
): void {
  const { verb: { name: verb }, to: peer, size: bytes, request } = message;
  ledger?.outcomes.drop(reason, bytes);
  parts.totals.drop("outbound", verb, reason);
  if (reason === "OVERLOADED") parts.events.emit("overload", { peer, verb, bytes });
  // A filter stands in for a lossy network, so its request is left to time out.
  if (request === undefined || reason === "FILTERED" || reason === "ABORTED") return;
  parts.requests.fail(request, reason as RequestFailureReason, detail, cause);
}

/** The permits and counters of one connection type to one peer. They outlive its sockets. */
export class Ledger {
  readonly permits: ConnectionPermits;
  readonly outcomes: Outcomes;
  pendingCount = 0;
  connectionAttempts = 0;
  successfulConnectionAttempts = 0;
  isWritable = true;
  /** Called when the ledger becomes writable. */
  readonly waiters: Set<() => void> = new Set();
  readonly #budget: number;

  constructor(permits: ConnectionPermits, budget: number, outcomes: Outcomes = new Outcomes()) {
    this.outcomes = outcomes;
    this.permits = permits;
    this.#budget = budget;
  }

  acquire(message: OutboundMessage): boolean {
    if (!this.permits.tryAcquire(message.charge)) return false;
    this.pendingCount++;
    if (this.permits.usingBytes > highMark(this.#budget)) this.isWritable = false;
    return true;
  }

  release(count: number, charge: number): void {
    this.permits.release(charge);
    this.pendingCount -= count;
    if (this.isWritable || this.permits.usingBytes > lowMark(this.#budget)) return;
    this.isWritable = true;
    for (const wake of this.waiters) wake();
  }
}

/** The budgets and counters of the three connection types, for one peer. */
export class Account {
  readonly address: Endpoint;
  readonly reserve: EndpointPermits;
  /** In the order of the connection types. */
  readonly ledgers: readonly Ledger[];
  lastUsedAt: number;

  constructor(address: Endpoint, limiter: PermitLimiter, now: number) {
    this.address = address;
    this.reserve = limiter.endpoint();
    this.ledgers = CONNECTION_TYPES.map(() =>
      new Ledger(this.reserve.connection(), limiter.limits.connectionBytes)
    );
    this.lastUsedAt = now;
  }

  /** Whether no message is queued or being written. */
  get flushed(): boolean {
    return this.ledgers.every((ledger) => ledger.pendingCount === 0);
  }
}
