// Interceptors and peer groups may retry a request, and a hint hands a write that may not have
// arrived back to the application. All three need the payload after the call has returned, so they
// keep an encoded copy. The send queues' budgets do not cover these copies, so this file limits
// their memory. Each user of a copy holds a lease on it.

import { assertInvariant } from "../base/assert.ts";
import { type Linked, List } from "../base/list.ts";
import { maxPermits, MESSAGE_OVERHEAD_BYTES, type PermitLimits } from "../base/permits.ts";
import type { Drop } from "../outbound/outbound_message.ts";
import type { OwnedPayload } from "../outbound/payload.ts";

/** A payload that was encoded before being sent, or the reason why it is not available. */
export type Captured = KeptPayload | { readonly encoded?: undefined; readonly refusal: Drop };

/**
 * One encoded payload, which several requests may share, as those of a fan-out do. It counts toward
 * the limit while it has any lease.
 */
export class KeptPayload implements Linked<KeptPayload> {
  readonly encoded: OwnedPayload;
  readonly refusal = undefined;
  readonly leases: List<Lease> = new List();
  /**
   * The number of leases whose holders have not yet sent the payload. At 0, the payload may be
   * evicted.
   */
  needed = 0;
  previous: KeptPayload | undefined = undefined;
  next: KeptPayload | undefined = undefined;

  constructor(encoded: OwnedPayload) {
    this.encoded = encoded;
  }

  /** The bytes that this payload counts toward the limit. */
  get charge(): number {
    return this.encoded.bytes.length + MESSAGE_OVERHEAD_BYTES;
  }
}

/** The owner of a lease. */
export interface LeaseHolder {
  /**
   * Called when the payload is evicted. It must drop its references to the payload, and must not
   * call the application's code.
   */
  onEvicted(): void;
}

/** One request's claim on a kept payload. */
export class Lease implements Linked<Lease> {
  readonly holder: LeaseHolder;
  /** The payload, or `undefined` once the lease has ended. */
  payload: KeptPayload | undefined;
  /** Whether the holder has yet to send the payload, which protects the payload from eviction. */
  needed = true;
  previous: Lease | undefined = undefined;
  next: Lease | undefined = undefined;

  constructor(payload: KeptPayload, holder: LeaseHolder) {
    this.payload = payload;
    this.holder = holder;
  }
}

/**
 * Limits the memory of kept payloads. When room is needed, payloads that have already been sent are
 * evicted, oldest first. A payload that has not yet been sent is never evicted.
 */
export class KeptPayloads {
  /** The number of payloads that are currently kept. */
  size = 0;
  readonly #evictable = new List<KeptPayload>();
  /** The total size above which payloads that have been sent are evicted. */
  readonly #evictionLimit: number;
  /** The total size above which new payloads are refused. */
  readonly #limit: number;
  #bytes = 0;

  constructor(limits: PermitLimits) {
    this.#evictionLimit = maxPermits(limits);
    this.#limit = limits.connectionBytes + limits.globalBytes;
  }

  /**
   * Takes a lease on a payload. Returns `undefined` if payloads that cannot be evicted leave no
   * room for it.
   */
  take(payload: KeptPayload, holder: LeaseHolder): Lease | undefined {
    if (payload.leases.first === undefined) {
      if (!this.#makeRoom(payload.charge)) return undefined;
      this.#bytes += payload.charge;
      this.size++;
    } else if (payload.needed === 0) this.#evictable.remove(payload);
    const lease = new Lease(payload, holder);
    payload.needed++;
    payload.leases.push(lease);
    return lease;
  }

  /**
   * Records that the lease's holder has sent the payload, so that this lease no longer prevents
   * eviction.
   */
  markSent(lease: Lease | undefined): void {
    if (lease?.payload === undefined || !lease.needed) return;
    lease.needed = false;
    if (--lease.payload.needed === 0) this.#evictable.push(lease.payload);
  }

  end(lease: Lease | undefined): void {
    if (lease?.payload === undefined) return;
    const { payload } = lease;
    this.markSent(lease);
    lease.payload = undefined;
    payload.leases.remove(lease);
    if (payload.leases.first !== undefined) return;
    this.#evictable.remove(payload);
    this.#bytes -= payload.charge;
    this.size--;
    assertInvariant(payload.needed === 0, "a payload with no leases is needed by no request");
    assertInvariant(
      this.size > 0 ? this.#bytes > 0 : this.size === 0 && this.#bytes === 0,
      "a kept payload releases exactly the bytes that it was charged",
    );
  }

  #makeRoom(bytes: number): boolean {
    for (
      let oldest;
      this.#bytes + bytes > this.#evictionLimit && (oldest = this.#evictable.first);
    ) {
      const lease = oldest.leases.first!;
      this.end(lease);
      lease.holder.onEvicted();
    }
    return this.#bytes + bytes <= this.#limit;
  }
}
