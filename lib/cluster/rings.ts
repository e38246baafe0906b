// Chooses each member's neighbors. The members are arranged on a few hash rings, each ordered by a
// different hash of their addresses. A member watches, that is probes and gossips with, its
// successor on each ring. So a member needs few connections whatever the cluster's size, a join or
// a departure changes only a few connections, and a change reaches all members in a logarithmic
// number of hops.

import type { Endpoint } from "../base/endpoint.ts";
import { hashText } from "./record.ts";

/** The number of rings, and so the number of neighbors that a member normally has. */
const RINGS = 3;
/** The most members that one member watches on each ring, however many of them do not answer. */
const MAX_WATCHED = 32;

/** One member's view of the rings. */
export class Rings {
  readonly #self: Endpoint;
  /** The nearest members after this one, on each ring. */
  #successors: Endpoint[][] = [];
  /**
   * For each other member, its distance after this member on each ring, as a difference of hashes.
   */
  readonly #distances = new Map<Endpoint, number[]>();

  constructor(self: Endpoint) {
    this.#self = self;
  }

  /** Computes the successors again for a new member list. */
  update(members: ReadonlyMap<Endpoint, unknown>): void {
    for (const address of this.#distances.keys()) {
      if (!members.has(address)) this.#distances.delete(address);
    }
    for (const address of members.keys()) {
      if (address === this.#self || this.#distances.has(address)) continue;
      this.#distances.set(address, this.#measure(address));
    }
    this.#successors = Array.from({ length: RINGS }, (_, ring) => {
      const all = Uint32Array.from(this.#distances.values(), (distances) => distances[ring]).sort();
      const limit = all[Math.min(all.length, MAX_WATCHED) - 1];
      const near = [...this.#distances].filter(([, distances]) => distances[ring] <= limit);
      return near.sort(([, a], [, b]) => a[ring] - b[ring]).map(([address]) => address);
    });
  }

  /**
   * Returns the members to watch. Normally that is the nearest successor on each ring that an
   * earlier ring has not already chosen. If the first n successors on a ring are all overdue,
   * meaning that they have not answered a probe, 2n + 1 are watched on that ring. The number thus
   * doubles each time the newly watched members turn out to be overdue too. So a long run of failed
   * members, as after a partition, is found in a logarithmic number of steps.
   */
  watched(isOverdue: (address: Endpoint) => boolean): Set<Endpoint> {
    const watched = new Set<Endpoint>();
    for (const successors of this.#successors) {
      let [wanted, leading] = [1, true];
      for (const address of successors) {
        const overdue = isOverdue(address);
        if (watched.has(address) && !overdue) continue;
        watched.add(address);
        leading &&= overdue;
        if (leading) wanted += 2;
        if (--wanted === 0) break;
      }
    }
    return watched;
  }

  /** Whether `address` would be this member's successor on some ring if it were on the list. */
  wouldWatch(address: Endpoint): boolean {
    return this.#measure(address).some((distance, ring) => {
      const next = this.#successors[ring]?.[0];
      return next === undefined || distance < this.#distances.get(next)![ring];
    });
  }

  #measure(address: Endpoint): number[] {
    return Array.from(
      { length: RINGS },
      (_, ring) => hashText(address, ring) - hashText(this.#self, ring) >>> 0,
    );
  }
}
