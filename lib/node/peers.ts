import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { Direction } from "./events.ts";
import type { GroupMetrics } from "./metrics.ts";

/** What one message path keeps for a peer. */
export interface PeerPart {
  readonly address: Endpoint;
  /** Whether freeing it would lose only its counters, or what is left of a peer that has gone. */
  readonly idle: boolean;
  /** False while messages wait in it. */
  readonly flushed?: boolean;
  readonly lastUsedAt: number;
  /** Lets go of its connections, once it has been freed. */
  onFreed?(): void;
}

/** The paths that keep something for a peer. */
export type PartName = Direction | "replies";

/** A stream, or one that is being opened. */
export interface OpenStream {
  close(reason: RequestFailureReason, detail: string): void;
}

/** All that a node knows of one peer. */
export interface Peer {
  readonly address: Endpoint;
  readonly sides: { [Name in PartName]?: PeerPart };
  /** Its open streams, each with the direction in which it was dialled. */
  readonly streams: Map<OpenStream, Direction>;
  /** Where it is dialled, if not at its own address. */
  redirect?: Endpoint;
  /** Its newest messaging version. */
  version?: number;
  /** The host name that it gave, which its certificate may hold in place of its address. */
  name?: string;
  /** Its open connections, in either direction. */
  readonly links: Set<{ readonly heardAt: number; readonly held: boolean; doubted: boolean }>;
  /** Set from its `peerUp` until its `peerDown`. */
  up?: { readonly incarnation: string | undefined };
}

/** A `PeerGroup`, as its service sees it. */
export interface Group {
  metrics(): GroupMetrics;
  /** The host name by which it has found a peer, if it has. */
  nameOf(peer: Endpoint): string | undefined;
}

/** The peers of a node. A record lasts while it is in use, and for as long as there is room. */
export class Peers {
  /** By their labels. */
  readonly groups: Map<string, Group> = new Map();
  /** Told of a peer that was up when its record had to make way. */
  onEvicted: (address: Endpoint) => void = () => {};
  readonly #records = new Map<Endpoint, Peer>();
  /** Records that only hold what was learned of a peer, oldest first. */
  readonly #dormant = new Set<Peer>();
  readonly #sides: Record<PartName, Set<PeerPart>> = {
    inbound: new Set(),
    outbound: new Set(),
    replies: new Set(),
  };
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
    const peer: Peer = this.get(address) ??
      { address, sides: {}, streams: new Map(), links: new Set() };
    this.#records.set(address, peer);
    this.#dormant.delete(peer);
    change(peer);
    const { sides, streams, links, redirect, version, name, up } = peer;
    if (
      Object.values(sides).some(Boolean) || streams.size + links.size > 0 || redirect !== undefined
    ) return;
    if ((version ?? name ?? up) === undefined) this.#records.delete(address);
    else if (this.#dormant.add(peer).size > 2 * this.#capacity) {
      const [oldest] = this.#dormant;
      this.#dormant.delete(oldest);
      this.#records.delete(oldest.address);
      if (oldest.up) this.onEvicted(oldest.address);
    }
  }

  /** Forgets one side of a peer now. What is still busy stays. */
  forget(address: Endpoint, side: PartName): void {
    this.#free(side, this.get(address)?.sides[side]);
    if (side !== "outbound") return;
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
    for (const name of Object.keys(this.#sides) as PartName[]) {
      for (const side of this.#sides[name]) if (side.lastUsedAt <= time) this.#free(name, side);
    }
  }

  /** One path's view of the records. */
  table<S extends PeerPart>(name: PartName, create: (address: Endpoint) => S): PeerTable<S> {
    const get = (address: Endpoint): S | undefined => this.get(address)?.sides[name] as S;
    const add = (address: Endpoint, always: boolean): S | undefined => {
      if (this.#sides[name].size >= this.#capacity && !this.#freeOldest(name) && !always) {
        return undefined;
      }
      this.update(address, ({ sides }) => this.#sides[name].add(sides[name] = create(address)));
      return get(address);
    };
    return {
      get,
      obtain: (address) => get(address) ?? add(address, false),
      insist: (address) => get(address) ?? add(address, true)!,
      all: () => [...this.#sides[name]] as S[],
    };
  }

  #free(name: PartName, side: PeerPart | undefined): void {
    if (!side?.idle) return;
    this.#sides[name].delete(side);
    this.update(side.address, ({ sides }) => sides[name] = undefined);
    side.onFreed?.();
  }

  #freeOldest(name: PartName): boolean {
    let oldest: PeerPart | undefined;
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
  /** The same, past the limit if need be. It is for a connection that another side has room for. */
  insist(address: Endpoint): S;
  all(): S[];
}
