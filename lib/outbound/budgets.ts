// The memory budgets and the counters of outgoing connections. A queued message holds permits,
// which are bytes taken from its connection's budget, so the budgets bound what a node can queue.

import { assertInvariant } from "../base/assert.ts";
import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { RequestFailureReason } from "../base/errors.ts";
import type { ConnectionPermits, EndpointPermits, PermitLimiter } from "../base/permits.ts";
import { Outcomes } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { OutboundParts } from "./dialled_link.ts";
import type { Drop, OutboundMessage } from "./outbound_message.ts";

type Needs = Uses<"requests" | "events" | "totals">;

/** How full a connection's queue is. Every size includes a fixed overhead for each message. */
export interface Writability {
  /**
   * Becomes false when `pendingBytes` passes the high water mark. Becomes true again when
   * `pendingBytes` falls to the low water mark.
   */
  isWritable: boolean;
  /** The bytes that are queued or being written. */
  pendingBytes: number;
  /** How many more bytes make the connection unwritable; 0 if it is unwritable already. */
  bytesBeforeUnwritable: number;
  /** How many bytes must drain to make the connection writable; 0 if it is writable already. */
  bytesBeforeWritable: number;
}

/**
 * Describes how full a connection's queue is. `ownBytes` is the part of the budget that the
 * connection does not share with others. The high water mark is half of `ownBytes`, and the low
 * water mark a quarter. Without a `budget`, nothing has been sent yet and the queue is empty.
 */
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

/** Counts a message that will not be sent. If the message is a request, fails the request. */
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
  // A filter simulates a lossy network, so a filtered request is left to time out. An aborted
  // request has been failed already.
  if (request === undefined || reason === "FILTERED" || reason === "ABORTED") return;
  parts.requests.fail(request, reason as RequestFailureReason, detail, cause);
}

/**
 * The permits and counters of one connection (urgent, small or large) to one peer. They are kept
 * when the connection's socket is replaced.
 */
export class ConnectionBudget {
  readonly permits: ConnectionPermits;
  readonly outcomes: Outcomes;
  /** How many messages hold permits, because they are queued or being written. */
  pendingCount = 0;
  connectionAttempts = 0;
  successfulConnectionAttempts = 0;
  isWritable = true;
  /** Called when `isWritable` changes to true. */
  onWritable: (() => void) | undefined = undefined;
  readonly #ownBytes: number;

  constructor(permits: ConnectionPermits, ownBytes: number, outcomes: Outcomes = new Outcomes()) {
    this.outcomes = outcomes;
    this.permits = permits;
    this.#ownBytes = ownBytes;
  }

  /** Takes the permits that a message needs. Returns false if there are not enough. */
  acquire(message: OutboundMessage): boolean {
    if (!this.permits.tryAcquire(message.charge)) return false;
    this.pendingCount++;
    if (this.permits.usingBytes > highMark(this.#ownBytes)) this.isWritable = false;
    return true;
  }

  /** Gives back the permits of `count` messages, which hold `charge` bytes in total. */
  release(count: number, charge: number): void {
    assertInvariant(charge <= this.permits.usingBytes, "the permits in use are never negative");
    this.permits.release(charge);
    this.pendingCount -= count;
    assertInvariant(this.pendingCount >= 0, "a connection's pending count is never negative");
    assertInvariant(
      this.pendingCount > 0 || this.permits.usingBytes === 0,
      "a connection with no pending message holds no permits",
    );
    if (this.isWritable || this.permits.usingBytes > lowMark(this.#ownBytes)) return;
    this.isWritable = true;
    this.onWritable?.();
  }
}

/** The budgets and counters of one peer's three connections: urgent, small and large. */
export class PeerBudget {
  readonly parts: OutboundParts;
  readonly address: Endpoint;
  /** The permits that the three connections share once they have used up their own. */
  readonly reserve: EndpointPermits;
  /** Indexed by `ConnectionType` minus 1. */
  readonly budgets: readonly ConnectionBudget[];
  /** When a message was last sent to the peer. The peer table uses this to free idle peers. */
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

  /** True when no message to the peer is queued or being written. */
  get flushed(): boolean {
    return this.budgets.every((budget) => budget.pendingCount === 0);
  }
}
