import { type Linked, List } from "../base/list.ts";
import { MESSAGE_OVERHEAD_BYTES, mostPermits, type PermitLimits } from "../base/permits.ts";
import type { OwnedPayload } from "../outbound/payload.ts";

/** The room for one copy of a payload, which the requests of a fan-out share. */
interface Room extends Linked<Room> {
  readonly payload: OwnedPayload;
  readonly leases: Set<Lease>;
  /** How many of them have yet to send it. While none has, it is in the list of spare ones. */
  needed: number;
}

/** One request's claim on a copy. */
export interface Lease {
  room: Room | undefined;
  needed: boolean;
  /** Must let go of the copy, and may not call the application. */
  readonly onEvicted: () => void;
}

/**
 * Bounds the copies of payloads that are kept outside the queues: for an interceptor that has yet to
 * send or may send again, and for a hint. Those that were sent make way, oldest first.
 */
export class KeptPayloads {
  readonly #rooms = new Map<OwnedPayload, Room>();
  readonly #spare = new List<Room>();
  readonly #spareLimit: number;
  readonly #limit: number;
  #bytes = 0;

  constructor(limits: PermitLimits) {
    this.#spareLimit = mostPermits(limits);
    this.#limit = limits.connectionBytes + limits.globalBytes;
  }

  /** Returns `undefined` if copies that are still needed take all the room. */
  take(payload: OwnedPayload, onEvicted: () => void): Lease | undefined {
    const room = this.#rooms.get(payload) ?? this.#makeRoom(payload);
    if (room === undefined) return undefined;
    const lease = { room, needed: true, onEvicted };
    if (room.needed++ === 0) this.#spare.remove(room);
    room.leases.add(lease);
    return lease;
  }

  /** From now on the lease may be evicted. */
  spare(lease: Lease | undefined): void {
    if (lease?.room === undefined || !lease.needed) return;
    lease.needed = false;
    if (--lease.room.needed === 0) this.#spare.push(lease.room);
  }

  end(lease: Lease | undefined): void {
    if (lease?.room === undefined) return;
    const { room } = lease;
    this.spare(lease);
    lease.room = undefined;
    room.leases.delete(lease);
    if (room.leases.size > 0) return;
    this.#spare.remove(room);
    this.#rooms.delete(room.payload);
    this.#bytes -= chargeOf(room.payload);
  }

  #makeRoom(payload: OwnedPayload): Room | undefined {
    const bytes = chargeOf(payload);
    for (let oldest; this.#bytes + bytes > this.#spareLimit && (oldest = this.#spare.first);) {
      for (const lease of oldest.leases) {
        this.end(lease);
        lease.onEvicted();
      }
    }
    if (this.#bytes + bytes > this.#limit) return undefined;
    const room: Room = {
      payload,
      leases: new Set(),
      needed: 0,
      previous: undefined,
      next: undefined,
    };
    this.#bytes += bytes;
    this.#rooms.set(payload, room);
    this.#spare.push(room);
    return room;
  }
}

function chargeOf({ bytes }: OwnedPayload): number {
  return bytes.length + MESSAGE_OVERHEAD_BYTES;
}
