import { type Linked, List } from "../base/list.ts";
import { MESSAGE_OVERHEAD_BYTES, mostPermits, type PermitLimits } from "../base/permits.ts";

/** Room for one copy of a payload. */
export class Lease implements Linked<Lease> {
  previous: Lease | undefined = undefined;
  next: Lease | undefined = undefined;
  state: "needed" | "spare" | "ended" = "needed";
  readonly bytes: number;
  /** Must let go of the copy, and may not call the application. */
  readonly onEvicted: () => void;

  constructor(bytes: number, onEvicted: () => void) {
    this.bytes = bytes;
    this.onEvicted = onEvicted;
  }
}

/**
 * Bounds the copies of payloads that are kept outside the queues: for an interceptor that has yet to
 * send or may send again, and for a hint. Those that were sent make way, oldest first.
 */
export class Leases {
  readonly #spare = new List<Lease>();
  readonly #spareLimit: number;
  readonly #limit: number;
  #bytes = 0;

  constructor(limits: PermitLimits) {
    this.#spareLimit = mostPermits(limits);
    this.#limit = limits.connectionBytes + limits.globalBytes;
  }

  /** Returns `undefined` if copies that are still needed take all the room. */
  take(payloadBytes: number, onEvicted: () => void): Lease | undefined {
    const bytes = payloadBytes + MESSAGE_OVERHEAD_BYTES;
    for (let oldest; this.#bytes + bytes > this.#spareLimit && (oldest = this.#spare.first);) {
      this.end(oldest);
      oldest.onEvicted();
    }
    if (this.#bytes + bytes > this.#limit) return undefined;
    this.#bytes += bytes;
    return new Lease(bytes, onEvicted);
  }

  /** From now on the lease may be evicted. */
  spare(lease: Lease | undefined): void {
    if (lease?.state !== "needed") return;
    lease.state = "spare";
    this.#spare.push(lease);
  }

  end(lease: Lease | undefined): void {
    if (lease === undefined || lease.state === "ended") return;
    if (lease.state === "spare") this.#spare.remove(lease);
    lease.state = "ended";
    this.#bytes -= lease.bytes;
  }
}
