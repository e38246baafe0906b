import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { RequestFailureReason } from "../base/errors.ts";
import type { ConnectionPermits, EndpointPermits, PermitLimiter } from "../base/permits.ts";
import { Outcomes } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { OutboundParts } from "./dialled_link.ts";
import type { Drop, OutboundMessage } from "./outbound_message.ts";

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
export function writabilityOf(ownBytes: number, budget: ConnectionBudget | undefined): Writability {
  const isWritable = budget?.isWritable ?? true;
  const pendingBytes = budget?.permits.usingBytes ?? 0;
  return {
    isWritable,
    pendingBytes,
    bytesBeforeUnwritable: isWritable ? highMark(ownBytes) - pendingBytes + 1 : 0,
    bytesBeforeWritable: isWritable ? 0 : pendingBytes - lowMark(ownBytes),
  };
}

const highMark = (ownBytes: number): number => Math.floor(ownBytes / 2);
const lowMark = (ownBytes: number): number => Math.floor(ownBytes / 4);

/** Counts a message that will not be sent, and fails its request. */
export function reportDrop(
  parts: Needs,
  budget: ConnectionBudget | undefined,
  message: OutboundMessage,
  { reason, detail, cause }: Drop,
): void {
  const { verb: { name: verb }, to: peer, size: bytes, request } = message;
  budget?.outcomes.drop(reason, bytes);
  parts.totals.drop("outbound", verb, reason);
  if (reason === "OVERLOADED") parts.events.emit("overload", { peer, verb, bytes });
  // A filter stands in for a lossy network, so its request is left to time out.
  if (request === undefined || reason === "FILTERED" || reason === "ABORTED") return;
  parts.requests.fail(request, reason as RequestFailureReason, detail, cause);
}

/** The permits and counters of one connection type to one peer. They outlive its sockets. */
export class ConnectionBudget {
  readonly permits: ConnectionPermits;
  readonly outcomes: Outcomes;
  pendingCount = 0;
  connectionAttempts = 0;
  successfulConnectionAttempts = 0;
  isWritable = true;
  /** Called when the budget becomes writable. */
  onWritable: (() => void) | undefined = undefined;
  readonly #ownBytes: number;

  constructor(permits: ConnectionPermits, ownBytes: number, outcomes: Outcomes = new Outcomes()) {
    this.outcomes = outcomes;
    this.permits = permits;
    this.#ownBytes = ownBytes;
  }

  acquire(message: OutboundMessage): boolean {
    if (!this.permits.tryAcquire(message.charge)) return false;
    this.pendingCount++;
    if (this.permits.usingBytes > highMark(this.#ownBytes)) this.isWritable = false;
    return true;
  }

  release(count: number, charge: number): void {
    this.permits.release(charge);
    this.pendingCount -= count;
    if (this.isWritable || this.permits.usingBytes > lowMark(this.#ownBytes)) return;
    this.isWritable = true;
    this.onWritable?.();
  }
}

/** The budgets and counters of the three connection types, for one peer. */
export class PeerBudget {
  readonly parts: OutboundParts;
  readonly address: Endpoint;
  readonly reserve: EndpointPermits;
  /** In the order of the connection types. */
  readonly budgets: readonly ConnectionBudget[];
  lastUsedAt = 0;

  constructor(parts: OutboundParts, address: Endpoint, limiter: PermitLimiter) {
    this.parts = parts;
    this.address = address;
    this.reserve = limiter.endpoint();
    this.budgets = CONNECTION_TYPES.map(() =>
      new ConnectionBudget(this.reserve.connection(), limiter.limits.connectionBytes)
    );
    this.lastUsedAt = parts.clock.now();
  }

  /** Whether no message is queued or being written. */
  get flushed(): boolean {
    return this.budgets.every((budget) => budget.pendingCount === 0);
  }
}
