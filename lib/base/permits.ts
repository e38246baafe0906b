// Permits bound a node's memory. A permit stands for one byte: a message acquires permits for its
// size while it is queued or being handled, and releases them when it ends. In the names in this
// file, such as `endpointBytes` and `EndpointPermits`, "endpoint" means one peer.

import { assertInvariant } from "./assert.ts";
import { checkInteger, checkKeys } from "./check.ts";
import { type Linked, List } from "./list.ts";

/**
 * The permits that each message needs in addition to its own size, to account for the memory of the
 * objects that track it.
 */
export const MESSAGE_OVERHEAD_BYTES = 512;

/**
 * The limits, in bytes, on the memory that messages in one direction may use. A connection uses its
 * own budget first. Anything beyond that must fit in two shared budgets, called reserves: its
 * peer's and the global one.
 */
export interface PermitLimits {
  /** The budget that each connection has for itself. Default: 4 MiB. */
  readonly connectionBytes: number;
  /** The reserve that the connections of one peer share. Default: 128 MiB. */
  readonly endpointBytes: number;
  /** The reserve that all peers share. Default: 512 MiB. */
  readonly globalBytes: number;
}

/** The permits of one connection. One permit stands for one byte. */
export interface ConnectionPermits {
  /** The bytes that are currently acquired, including those from the reserves. */
  readonly usingBytes: number;
  /** The part of `usingBytes` that comes from the reserves. */
  readonly usingReserveBytes: number;
  /**
   * Acquires `bytes` if there is room now, and returns whether it did. It does not take from a
   * reserve for which calls of `acquire` are already waiting.
   */
  tryAcquire(bytes: number): boolean;
  /**
   * Acquires `bytes` as soon as there is room, and then calls `onAcquired`, which must not throw.
   * If there is room now, the call is synchronous. Waiters for a reserve are served in order of
   * arrival. Returns a function that cancels the wait.
   */
  acquire(bytes: number, onAcquired: () => void): () => void;
  /** Releases `bytes`. Throws if that is more than is currently acquired. */
  release(bytes: number): void;
}

/** The reserve of one peer, which all connections to that peer share. */
export interface EndpointPermits {
  /** The bytes of this reserve that the peer's connections have acquired. */
  readonly usingReserveBytes: number;
  /** Creates the permits of a new connection that draws on this reserve. */
  connection(): ConnectionPermits;
}

/** The most bytes that one connection can ever acquire: its own budget plus the smaller reserve. */
export function maxPermits(limits: PermitLimits): number {
  return limits.connectionBytes + Math.min(limits.endpointBytes, limits.globalBytes);
}

/**
 * Checks the limits and fills in their defaults. `name` is the option's name, for error messages.
 */
export function resolvePermitLimits(name: string, limits: Partial<PermitLimits>): PermitLimits {
  checkKeys(name, limits, ["connectionBytes", "endpointBytes", "globalBytes"]);
  const { connectionBytes = 4 << 20, endpointBytes = 128 << 20, globalBytes = 512 << 20 } = limits;
  return {
    connectionBytes: checkInteger(`${name}.connectionBytes`, connectionBytes, 0),
    endpointBytes: checkInteger(`${name}.endpointBytes`, endpointBytes, 0),
    globalBytes: checkInteger(`${name}.globalBytes`, globalBytes, 0),
  };
}

/**
 * Limits memory with byte budgets at three levels: connection, peer and global. A connection uses
 * its own budget first. Any excess must fit in both its peer's reserve and the global reserve.
 *
 * ```ts
 * import { PermitLimiter } from "@internode/messaging";
 *
 * const limiter = new PermitLimiter({ connectionBytes: 100, endpointBytes: 50 });
 * const permits = limiter.endpoint().connection();
 * permits.tryAcquire(120); // true: 20 bytes come from the reserves
 * permits.tryAcquire(40); // false
 * permits.release(120);
 * ```
 */
export class PermitLimiter {
  /** The limits, with their defaults filled in. */
  readonly limits: PermitLimits;
  readonly #global: Reserve;

  /** Creates a limiter. A limit that is omitted takes its default. */
  constructor(limits: Partial<PermitLimits> = {}) {
    this.limits = resolvePermitLimits("limits", limits);
    this.#global = new Reserve(this.limits.globalBytes);
  }

  /** The bytes of the global reserve that are currently acquired. */
  get usingReserveBytes(): number {
    return this.#global.used;
  }

  /** Creates the reserve of a new peer. */
  endpoint(): EndpointPermits {
    const reserve = new Reserve(this.limits.endpointBytes);
    return {
      get usingReserveBytes(): number {
        return reserve.used;
      },
      connection: (): ConnectionPermits =>
        new ConnectionPermitsAccount(this.limits.connectionBytes, reserve, this.#global),
    };
  }
}

/** A call of `acquire` that is waiting for room. */
interface Waiter extends Linked<Waiter> {
  readonly budget: ConnectionPermitsAccount;
  readonly bytes: number;
  readonly onAcquired: () => void;
  /** The reserve in whose queue this waiter currently is. */
  reserve: Reserve | undefined;
}

/** A budget that several connections share, with a first-in, first-out queue of waiters. */
class Reserve {
  readonly capacity: number;
  readonly waiters = new List<Waiter>();
  used = 0;

  constructor(capacity: number) {
    this.capacity = capacity;
  }

  /** Whether `bytes` fit, and no other waiter is ahead of `waiter` in the queue. */
  admits(bytes: number, waiter: Waiter | undefined): boolean {
    const first = this.waiters.first;
    return this.used + bytes <= this.capacity && (first === undefined || first === waiter);
  }

  /**
   * Serves waiters in order, and stops at the first that does not fit. Skipping that waiter would
   * let small requests starve a large one.
   */
  wake(): void {
    for (let head; (head = this.waiters.first) !== undefined;) {
      head.budget.retry(head);
      if (head.reserve === this) return;
    }
  }
}

class ConnectionPermitsAccount implements ConnectionPermits {
  usingBytes = 0;
  readonly #capacity: number;
  readonly #endpoint: Reserve;
  readonly #global: Reserve;
  readonly #waiters = new Set<Waiter>();

  constructor(capacity: number, endpoint: Reserve, global: Reserve) {
    this.#capacity = capacity;
    this.#endpoint = endpoint;
    this.#global = global;
  }

  get usingReserveBytes(): number {
    return Math.max(0, this.usingBytes - this.#capacity);
  }

  tryAcquire(bytes: number): boolean {
    if (!(bytes >= 0)) throw new RangeError(`Cannot acquire ${bytes} bytes`);
    return this.#take(bytes, undefined) === undefined;
  }

  acquire(bytes: number, onAcquired: () => void): () => void {
    const most = this.#capacity + Math.min(this.#endpoint.capacity, this.#global.capacity);
    checkInteger("The bytes to acquire", bytes, 0, most);
    const waiter: Waiter = {
      budget: this,
      bytes,
      onAcquired,
      reserve: undefined,
      previous: undefined,
      next: undefined,
    };
    this.#waiters.add(waiter);
    this.retry(waiter);
    return () => {
      if (!this.#waiters.delete(waiter)) return;
      waiter.reserve!.waiters.remove(waiter);
      waiter.reserve!.wake();
    };
  }

  release(bytes: number): void {
    if (!(bytes >= 0 && bytes <= this.usingBytes)) {
      throw new RangeError(`Cannot release ${bytes} bytes: ${this.usingBytes} are held`);
    }
    const freed = Math.min(bytes, this.usingReserveBytes);
    this.usingBytes -= bytes;
    if (freed === 0 && this.#waiters.size === 0) return;
    this.#endpoint.used -= freed;
    this.#global.used -= freed;
    assertInvariant(
      this.#endpoint.used >= this.usingReserveBytes && this.#global.used >= this.#endpoint.used,
      "a reserve gets back no more permits than were taken from it",
    );
    // A waiter that now fits in this connection's own budget needs no reserve, so it is served
    // regardless of its position in a reserve's queue.
    for (const waiter of this.#waiters) {
      if (this.usingBytes + waiter.bytes <= this.#capacity) this.retry(waiter);
    }
    this.#global.wake();
    this.#endpoint.wake();
  }

  /**
   * Grants the waiter its bytes if possible. Otherwise queues it on the reserve that lacks room.
   */
  retry(waiter: Waiter): void {
    const lacking = this.#take(waiter.bytes, waiter);
    if (lacking !== undefined && lacking === waiter.reserve) return;
    waiter.reserve?.waiters.remove(waiter);
    waiter.reserve = lacking;
    if (lacking !== undefined) return lacking.waiters.push(waiter);
    this.#waiters.delete(waiter);
    waiter.onAcquired();
  }

  /** Acquires `bytes` and returns `undefined`, or else returns the reserve that lacks room. */
  #take(bytes: number, waiter: Waiter | undefined): Reserve | undefined {
    const excess = Math.min(bytes, this.usingBytes + bytes - this.#capacity);
    if (excess > 0) {
      const endpoint = this.#endpoint;
      // Each reserve has its own queue of waiters, and the peer's reserve is checked first. A
      // waiter that is now in the global reserve's queue has therefore already had its turn at the
      // peer's reserve. It is treated as the first waiter there, so that it does not queue again
      // behind later arrivals.
      const position = waiter?.reserve === this.#global ? endpoint.waiters.first : waiter;
      if (!endpoint.admits(excess, position)) return endpoint;
      if (!this.#global.admits(excess, waiter)) return this.#global;
      endpoint.used += excess;
      this.#global.used += excess;
    }
    this.usingBytes += bytes;
    return undefined;
  }
}
