import { type Linked, List } from "../base/list.ts";
import { MESSAGE_OVERHEAD_BYTES, mostPermits, type PermitLimits } from "../base/permits.ts";
import type { Drop } from "../outbound/outbound_message.ts";
import type { OwnedPayload } from "../outbound/payload.ts";

/** A payload that was encoded ahead of its sends, or the reason why it could not be. */
export type Captured = KeptPayload | { readonly encoded?: undefined; readonly refusal: Drop };

/** One copy of a payload, which the requests of a fan-out share. It is counted while it has leases. */
export class KeptPayload implements Linked<KeptPayload> {
  readonly encoded: OwnedPayload;
  readonly refusal = undefined;
  readonly leases: List<Lease> = new List();
  /** How many of them have yet to send it. While none has, it is in the list of spare ones. */
  needed = 0;
  previous: KeptPayload | undefined = undefined;
  next: KeptPayload | undefined = undefined;

  constructor(encoded: OwnedPayload) {
    this.encoded = encoded;
  }

  get charge(): number {
    return this.encoded.bytes.length + MESSAGE_OVERHEAD_BYTES;
  }
}

/** What holds a lease. */
export interface LeaseHolder {
  /** Must let go of the copy, and may not call the application. */
  onEvicted(): void;
}

/** One request's claim on a copy. */
export class Lease implements Linked<Lease> {
  readonly holder: LeaseHolder;
  /** Unset once the lease has ended. */
  payload: KeptPayload | undefined;
  needed = true;
  previous: Lease | undefined = undefined;
  next: Lease | undefined = undefined;

  constructor(payload: KeptPayload, holder: LeaseHolder) {
    this.payload = payload;
    this.holder = holder;
  }
}

/**
 * Bounds the copies of payloads that are kept outside the queues: for an interceptor that has yet to
 * send or may send again, and for a hint. Those that were sent make way, oldest first.
 */
export class KeptPayloads {
  /** How many copies there are. */
  size = 0;
  readonly #spare = new List<KeptPayload>();
  readonly #spareLimit: number;
  readonly #limit: number;
  #bytes = 0;

  constructor(limits: PermitLimits) {
    this.#spareLimit = mostPermits(limits);
    this.#limit = limits.connectionBytes + limits.globalBytes;
  }

  /** Returns `undefined` if copies that are still needed take all the room. */
  take(payload: KeptPayload, holder: LeaseHolder): Lease | undefined {
    if (payload.leases.first === undefined) {
      if (!this.#makeRoom(payload.charge)) return undefined;
      this.#bytes += payload.charge;
      this.size++;
    } else if (payload.needed === 0) this.#spare.remove(payload);
    const lease = new Lease(payload, holder);
    payload.needed++;
    payload.leases.push(lease);
    return lease;
  }

  /** From now on the lease may be evicted. */
  spare(lease: Lease | undefined): void {
    if (lease?.payload === undefined || !lease.needed) return;
    lease.needed = false;
    if (--lease.payload.needed === 0) this.#spare.push(lease.payload);
  }

  end(lease: Lease | undefined): void {
    if (lease?.payload === undefined) return;
    const { payload } = lease;
    this.spare(lease);
    lease.payload = undefined;
    payload.leases.remove(lease);
    if (payload.leases.first !== undefined) return;
    this.#spare.remove(payload);
    this.#bytes -= payload.charge;
    this.size--;
  }

  #makeRoom(bytes: number): boolean {
    for (let oldest; this.#bytes + bytes > this.#spareLimit && (oldest = this.#spare.first);) {
      const lease = oldest.leases.first!;
      this.end(lease);
      lease.holder.onEvicted();
    }
    return this.#bytes + bytes <= this.#limit;
  }
}
