// The members are placed on a few rings, each by another hash of their addresses. A member probes and
// gossips with the next one on each ring. So it needs few connections whatever the cluster's size, a
// join or a departure changes only a few of them, and news reaches all in a logarithmic number of hops.

import type { Endpoint } from "../base/endpoint.ts";
import { hashText } from "./record.ts";

const RINGS = 3;
/** The most members that one member watches on each ring. */
const MAX_WATCHED = 32;

/** One member's view of the rings. */
export class Rings {
  readonly #self: Endpoint;
  /** The nearest members after this one, on each ring. */
  #successors: Endpoint[][] = [];
  /** How far each member is after this one, on each ring. */
  readonly #distances = new Map<Endpoint, number[]>();

  constructor(self: Endpoint) {
    this.#self = self;
  }

  /** Places the members anew. */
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
   * The members to watch: the next on each ring, and two more for each of those that is overdue. The
   * doubling finds a run of failed members, as a partition leaves, in a logarithmic number of steps.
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

  /** Whether this member would watch an address, if that were on the list. */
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
