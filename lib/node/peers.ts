import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { Direction } from "./events.ts";
import type { GroupMetrics } from "./metrics.ts";
import { type Contact, isUp, type PeerState } from "./reachability.ts";

/** What one message path keeps for a peer. */
export interface PeerPart {
  readonly address: Endpoint;
  /** Whether freeing it would lose only its counters, or what is left of a peer that has gone. */
  readonly idle: boolean;
  /** False while messages wait in it. */
  readonly flushed?: boolean;
  readonly lastUsedAt: number;
  /** True while another path's limit bounds it, so that it takes no place in its own. */
  readonly uncounted?: boolean;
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
  readonly parts: { [Name in PartName]?: PeerPart };
  /** Its open streams, each with the direction in which it was dialled. */
  readonly streams: Map<OpenStream, Direction>;
  /** Where it is dialled, if not at its own address. */
  redirect?: Endpoint;
  /** Its newest messaging version. */
  version?: number;
  /** The host name that it gave, which its certificate may hold in place of its address. */
  name?: string;
  /** Its open links, in either direction. */
  readonly links: Set<Contact>;
  /** Only `Reachability` changes this, and the next two. */
  state: PeerState;
  /** The process that it last led to. */
  incarnation?: string;
  /** Whether its last link was duplex. */
  duplex?: boolean;
}

/** A `PeerGroup`, as its service sees it. */
export interface RegisteredGroup {
  metrics(): GroupMetrics;
  /** The host name by which it has found a peer, if it has. */
  nameOf(peer: Endpoint): string | undefined;
  /** Told that a peer which was down is said to be running again. */
  onRestart(peer: Endpoint): void;
}

/** The peers of a node. A record lasts while it is in use, and for as long as there is room. */
export class Peers {
  /** By their labels. */
  readonly groups: Map<string, RegisteredGroup> = new Map();
  /** Told of a record that had to make way. */
  onEvicted: (peer: Peer) => void = () => {};
  /** Told of each part that has been freed. */
  onPartFreed: (name: PartName, part: PeerPart) => void = () => {};
  readonly #records = new Map<Endpoint, Peer>();
  /** Records that only hold what was learned of a peer, oldest first. */
  readonly #dormant = new Set<Peer>();
  /** The parts of the records again, where a message finds its own in one step. */
  readonly #parts: Record<PartName, Map<Endpoint, PeerPart>> = {
    inbound: new Map(),
    outbound: new Map(),
    replies: new Map(),
  };
  readonly #capacity: number;

  /** `capacity` bounds each part. */
  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  get(address: Endpoint): Peer | undefined {
    return this.#records.get(address);
  }

  /** Changes a record, which is made if there is none, and dropped if that leaves it empty. */
  update(address: Endpoint, change: (peer: Peer) => unknown): void {
    const peer: Peer = this.get(address) ??
      { address, parts: {}, streams: new Map(), links: new Set(), state: "unknown" };
    this.#records.set(address, peer);
    this.#dormant.delete(peer);
    change(peer);
    const { parts, streams, links, redirect, version, name, state } = peer;
    if (
      Object.values(parts).some(Boolean) || streams.size + links.size > 0 || redirect !== undefined
    ) return;
    if ((version ?? name) === undefined && !isUp(state)) this.#records.delete(address);
    else if (this.#dormant.add(peer).size > 2 * this.#capacity) {
      const [oldest] = this.#dormant;
      this.#dormant.delete(oldest);
      this.#records.delete(oldest.address);
      this.onEvicted(oldest);
    }
  }

  /** Forgets one part of a peer now. What is still busy stays. */
  forget(address: Endpoint, part: PartName): void {
    this.#free(part, this.get(address)?.parts[part]);
    if (part !== "outbound") return;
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

  /** Frees the idle parts that were last used before `time`. */
  sweep(time: number): void {
    for (const name of Object.keys(this.#parts) as PartName[]) {
      for (const part of this.#parts[name].values()) {
        if (part.lastUsedAt <= time) this.#free(name, part);
      }
    }
  }

  /** One path's view of the records. */
  table<S extends PeerPart>(name: PartName, create: (address: Endpoint) => S): PeerTable<S> {
    const table = this.#parts[name] as Map<Endpoint, S>;
    const get = (address: Endpoint): S | undefined => table.get(address);
    const insist = (address: Endpoint): S => {
      const known = table.get(address);
      if (known !== undefined) return known;
      this.#makeRoom(name);
      this.update(address, ({ parts }) => table.set(address, parts[name] = create(address)));
      return get(address)!;
    };
    const hasPlace = (part: S | undefined): boolean => part !== undefined && !part.uncounted;
    return {
      get,
      obtain: (address) =>
        hasPlace(get(address)) || this.#makeRoom(name) ? insist(address) : undefined,
      insist,
      all: () => [...table.values()],
    };
  }

  #free(name: PartName, part: PeerPart | undefined): void {
    if (!part?.idle) return;
    this.#parts[name].delete(part.address);
    this.update(part.address, ({ parts }) => parts[name] = undefined);
    part.onFreed?.();
    this.onPartFreed(name, part);
  }

  /** Frees the oldest idle part if the path is full. Returns whether there is room. */
  #makeRoom(name: PartName): boolean {
    if (this.#parts[name].size < this.#capacity) return true;
    const counted = [...this.#parts[name].values()].filter((part) => !part.uncounted);
    if (counted.length < this.#capacity) return true;
    let oldest: PeerPart | undefined;
    for (const part of counted) {
      if (part.lastUsedAt < (oldest?.lastUsedAt ?? Infinity) && part.idle) oldest = part;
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
  /** The same, past the limit if need be. It is for a connection that another part has room for. */
  insist(address: Endpoint): S;
  all(): S[];
}
