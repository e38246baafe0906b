import { checkInteger, checkKeys } from "./check.ts";
import { type Linked, List } from "./list.ts";

/** What each queued message is charged on top of its bytes, for the objects that track it. */
export const MESSAGE_OVERHEAD_BYTES = 512;

/** The byte budgets of one direction. */
export interface PermitLimits {
  /** What each connection has to itself. Default: 4 MiB. */
  readonly connectionBytes: number;
  /** The reserve that one peer's connections share. Default: 128 MiB. */
  readonly endpointBytes: number;
  /** The reserve that all peers share. Default: 512 MiB. */
  readonly globalBytes: number;
}

/** The budget of one connection. */
export interface ConnectionPermits {
  /** The bytes held, reserve included. */
  readonly usingBytes: number;
  /** The part of them that comes from the reserves. */
  readonly usingReserveBytes: number;
  /** Takes `bytes` if there is room now. It does not take reserve that others are waiting for. */
  tryAcquire(bytes: number): boolean;
  /**
   * Takes `bytes` as soon as there is room, in order of arrival, and then calls `onAcquired`, which
   * must not throw. Returns a function that gives up waiting.
   */
  acquire(bytes: number, onAcquired: () => void): () => void;
  /** Gives `bytes` back. It throws if fewer are held. */
  release(bytes: number): void;
}

/** The reserve of one peer. */
export interface EndpointPermits {
  /** The bytes of reserve that the peer's connections hold. */
  readonly usingReserveBytes: number;
  /** Makes the budget of a connection to this peer. */
  connection(): ConnectionPermits;
}

/** The most that one connection can ever hold. */
export function mostPermits(limits: PermitLimits): number {
  return limits.connectionBytes + Math.min(limits.endpointBytes, limits.globalBytes);
}

/** Fills in the defaults and checks the values. `name` is the option's name in errors. */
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
 * Byte budgets at three levels. A connection spends its own budget first; any excess must fit in
 * both its peer's reserve and the global reserve.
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
  /** The budgets, with defaults filled in. */
  readonly limits: PermitLimits;
  readonly #global: Reserve;

  /** Makes a limiter. Any budget may be left out. */
  constructor(limits: Partial<PermitLimits> = {}) {
    this.limits = resolvePermitLimits("limits", limits);
    this.#global = new Reserve(this.limits.globalBytes);
  }

  /** The bytes of the global reserve that are held. */
  get usingReserveBytes(): number {
    return this.#global.used;
  }

  /** Makes the reserve of a peer. */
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

interface Waiter extends Linked<Waiter> {
  readonly budget: ConnectionPermitsAccount;
  readonly bytes: number;
  readonly onAcquired: () => void;
  /** The reserve in whose queue it stands. */
  reserve: Reserve | undefined;
}

class Reserve {
  readonly capacity: number;
  readonly waiters = new List<Waiter>();
  used = 0;

  constructor(capacity: number) {
    this.capacity = capacity;
  }

  /** Whether `bytes` fit, and nobody is in line before `waiter`. */
  admits(bytes: number, waiter: Waiter | undefined): boolean {
    const first = this.waiters.first;
    return this.used + bytes <= this.capacity && (first === undefined || first === waiter);
  }

  /** Serves the queue until its head does not fit, so that small waiters cannot starve a big one. */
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
    // A waiter that now fits in its own budget needs no reserve, so its place in line is moot.
    for (const waiter of this.#waiters) {
      if (this.usingBytes + waiter.bytes <= this.#capacity) this.retry(waiter);
    }
    this.#global.wake();
    this.#endpoint.wake();
  }

  /** Grants the waiter its bytes, or puts it in line for the reserve that is short. */
  retry(waiter: Waiter): void {
    const short = this.#take(waiter.bytes, waiter);
    if (short !== undefined && short === waiter.reserve) return;
    waiter.reserve?.waiters.remove(waiter);
    waiter.reserve = short;
    if (short !== undefined) return short.waiters.push(waiter);
    this.#waiters.delete(waiter);
    waiter.onAcquired();
  }

  /** Takes `bytes`, or returns the reserve that is short. */
  #take(bytes: number, waiter: Waiter | undefined): Reserve | undefined {
    const excess = Math.min(bytes, this.usingBytes + bytes - this.#capacity);
    if (excess > 0) {
      const endpoint = this.#endpoint;
      // A waiter in the global line has had its turn in its peer's line.
      const turn = waiter?.reserve === this.#global ? endpoint.waiters.first : waiter;
      if (!endpoint.admits(excess, turn)) return endpoint;
      if (!this.#global.admits(excess, waiter)) return this.#global;
      endpoint.used += excess;
      this.#global.used += excess;
    }
    this.usingBytes += bytes;
    return undefined;
  }
}
