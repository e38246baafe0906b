import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { Direction } from "./events.ts";

/** What one message path keeps for a peer. */
export interface Side {
  readonly address: Endpoint;
  /** Whether freeing it would lose nothing but its counters. */
  readonly idle: boolean;
  readonly lastUsedAt: number;
  /** Lets go of its connections, once it has been freed. */
  onFreed?(): void;
}

/** The paths that keep something for a peer. */
export type SideName = Direction;

/** A stream, or one that is being opened. */
export interface OpenStream {
  close(reason: RequestFailureReason, detail: string): void;
}

/** All that a node knows of one peer. */
export interface Peer {
  readonly address: Endpoint;
  readonly sides: { [Name in SideName]?: Side };
  /** Its open streams, each with the direction in which it was dialled. */
  readonly streams: Map<OpenStream, Direction>;
  /** Where it is dialled, if not at its own address. */
  redirect?: Endpoint;
  /** Its newest messaging version. */
  version?: number;
}

/** The peers of a node. A record lasts while it is in use, and for as long as there is room. */
export class Peers {
  readonly #records = new Map<Endpoint, Peer>();
  /** Records that only hold what was learned of a peer, oldest first. */
  readonly #dormant = new Set<Peer>();
  readonly #sides: Record<SideName, Set<Side>> = { inbound: new Set(), outbound: new Set() };
  readonly #capacity: number;

  /** `capacity` bounds each side. */
  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  get(address: Endpoint): Peer | undefined {
    return this.#records.get(address);
  }

  /** Changes a record, which is made if there is none, and dropped if that leaves it empty. */
  update(address: Endpoint, change: (peer: Peer) => unknown): void {
    const peer: Peer = this.get(address) ?? { address, sides: {}, streams: new Map() };
    this.#records.set(address, peer);
    this.#dormant.delete(peer);
    change(peer);
    const { sides, streams, redirect, version } = peer;
    if (Object.values(sides).some(Boolean) || streams.size > 0 || redirect !== undefined) return;
    if (version === undefined) this.#records.delete(address);
    else if (this.#dormant.add(peer).size > 2 * this.#capacity) {
      this.update(this.#dormant.values().next().value!.address, (old) => old.version = undefined);
    }
  }

  /** Forgets one direction of a peer, as the application asks. What is still busy stays. */
  forget(address: Endpoint, direction: Direction): void {
    this.#free(direction, this.get(address)?.sides[direction]);
    if (direction === "inbound") return;
    this.update(address, (peer) => peer.redirect = peer.version = undefined);
  }

  /** The streams with a peer that were dialled in one direction. */
  streams(address: Endpoint, direction: Direction): OpenStream[] {
    return [...this.get(address)?.streams ?? []].filter(([, way]) => way === direction).map((
      [stream],
    ) => stream);
  }

  cutStreams(address: Endpoint, direction: Direction, detail: string): void {
    for (const stream of this.streams(address, direction)) {
      stream.close(RequestFailureReason.CLOSED, detail);
    }
  }

  /** Frees the idle sides that were last used before `time`. */
  sweep(time: number): void {
    for (const name of Object.keys(this.#sides) as SideName[]) {
      for (const side of this.#sides[name]) if (side.lastUsedAt <= time) this.#free(name, side);
    }
  }

  /** One path's view of the records. */
  table<S extends Side>(name: SideName, create: (address: Endpoint) => S): PeerTable<S> {
    const get = (address: Endpoint): S | undefined => this.get(address)?.sides[name] as S;
    const add = (address: Endpoint): S | undefined => {
      if (this.#sides[name].size >= this.#capacity && !this.#freeOldest(name)) return undefined;
      this.update(address, ({ sides }) => this.#sides[name].add(sides[name] = create(address)));
      return get(address);
    };
    return {
      get,
      obtain: (address) => get(address) ?? add(address),
      all: () => [...this.#sides[name]] as S[],
    };
  }

  #free(name: SideName, side: Side | undefined): void {
    if (!side?.idle) return;
    this.#sides[name].delete(side);
    this.update(side.address, ({ sides }) => sides[name] = undefined);
    side.onFreed?.();
  }

  #freeOldest(name: SideName): boolean {
    let oldest: Side | undefined;
    for (const side of this.#sides[name]) {
      if (side.lastUsedAt < (oldest?.lastUsedAt ?? Infinity) && side.idle) oldest = side;
    }
    this.#free(name, oldest);
    return oldest !== undefined;
  }
}

/** What one path keeps for each peer. */
export interface PeerTable<S> {
  get(address: Endpoint): S | undefined;
  /** Gets or adds one. An idle one makes way; `undefined` if all are busy. */
  obtain(address: Endpoint): S | undefined;
  all(): S[];
}
