// Everything that a node knows about a peer is in one `Peer` record, and only this file deletes
// records. The inbound, outbound and reply code each attach their own state to the record, as a
// "part". Idle parts are freed after a time, or to make room for another peer.

import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { Direction } from "./events.ts";
import type { GroupMetrics } from "./metrics.ts";
import { isUp, type LinkStatus, type PeerState } from "./reachability.ts";

/** The state that the inbound, the outbound or the reply code keeps for one peer. */
export interface PeerSection {
  readonly address: Endpoint;
  /**
   * Whether the part can be freed. That is so if freeing it would lose only its counters, or only
   * the leftovers of a peer that has gone away.
   */
  readonly idle: boolean;
  /** False while messages are queued in this part or being written. */
  readonly flushed?: boolean;
  readonly lastUsedAt: number;
  /**
   * True while the peer already counts toward the limit of another kind of part, and so does not
   * count toward the limit of this kind.
   */
  readonly uncounted?: boolean;
  /** Called after the part has been freed, to close its connections. */
  onFreed?(): void;
}

/** The kinds of {@link PeerSection}. */
export type SectionName = Direction | "replies";

/** A stream that is open or is being opened. */
export interface OpenStream {
  close(reason: RequestFailureReason, detail: string): void;
}

/** The record of everything that a node knows about one peer. */
export interface Peer {
  readonly address: Endpoint;
  readonly parts: { [Name in SectionName]?: PeerSection };
  /** The open streams with the peer, each mapped to the direction in which it was dialled. */
  readonly streams: Map<OpenStream, Direction>;
  /** The address to dial instead of `address`, as set by `maybeReconnectWithNewIp`. */
  redirect?: Endpoint;
  /** The newest messaging version that the peer supports. */
  version?: number;
  /**
   * The host name that the peer gave in its handshake. Its certificate may contain this name
   * instead of its IP address.
   */
  name?: string;
  /**
   * The open links (sockets that have completed a handshake) with the peer, in either direction.
   */
  readonly links: Set<LinkStatus>;
  /**
   * Whether the peer is reachable. Only `Reachability` changes `state`, `incarnation` and `duplex`.
   */
  state: PeerState;
  /** The random id of the process that was last reached at this address. */
  incarnation?: string;
  /** Whether the peer's most recent link was duplex, meaning that it could also carry replies. */
  duplex?: boolean;
}

/** The view that a service has of a `PeerGroup` which uses it. */
export interface RegisteredGroup {
  metrics(): GroupMetrics;
  /** The host name from which the group resolved this peer's address, if any. */
  nameOf(peer: Endpoint): string | undefined;
  /** Called when cluster membership reports that a peer which was down is running again. */
  onRestart(peer: Endpoint): void;
}

/**
 * The peer records of a node. A record is kept while it is in use. After that, what was learned
 * about the peer is cached for as long as there is room.
 */
export class Peers {
  /** The groups that use this service, by name. */
  readonly groups: Map<string, RegisteredGroup> = new Map();
  /** Called with a cached record that was deleted to make room for another. */
  onEvicted: (peer: Peer) => void = () => {};
  /** Called with each part that has been freed. */
  onSectionFreed: (name: SectionName, part: PeerSection) => void = () => {};
  readonly #records = new Map<Endpoint, Peer>();
  /**
   * The records that are not in use, and only cache what was learned about a peer. The oldest is
   * first.
   */
  readonly #cached = new Set<Peer>();
  /**
   * An index of the records' parts, so that the code for each message finds its part with one
   * lookup.
   */
  readonly #sections: Record<SectionName, Map<Endpoint, PeerSection>> = {
    inbound: new Map(),
    outbound: new Map(),
    replies: new Map(),
  };
  readonly #capacity: number;

  /**
   * `capacity` is the maximum number of parts of each kind. Up to twice as many unused records are
   * cached.
   */
  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  get(address: Endpoint): Peer | undefined {
    return this.#records.get(address);
  }

  /**
   * Applies `change` to a peer's record. The record is created if it does not exist, and is deleted
   * afterwards if it holds nothing worth keeping.
   */
  update(address: Endpoint, change: (peer: Peer) => unknown): void {
    const peer: Peer = this.get(address) ??
      { address, parts: {}, streams: new Map(), links: new Set(), state: "unknown" };
    this.#records.set(address, peer);
    this.#cached.delete(peer);
    change(peer);
    const { parts, streams, links, redirect, version, name, state } = peer;
    if (
      Object.values(parts).some(Boolean) || streams.size + links.size > 0 || redirect !== undefined
    ) return;
    if ((version ?? name) === undefined && !isUp(state)) this.#records.delete(address);
    else if (this.#cached.add(peer).size > 2 * this.#capacity) {
      const [oldest] = this.#cached;
      this.#cached.delete(oldest);
      this.#records.delete(oldest.address);
      this.onEvicted(oldest);
    }
  }

  /**
   * Frees one part of a peer now, unless the part is busy. Forgetting the outbound part also
   * forgets the peer's redirect and version.
   */
  forget(address: Endpoint, part: SectionName): void {
    this.#free(part, this.get(address)?.parts[part]);
    if (part !== "outbound") return;
    this.update(address, (peer) => peer.redirect = peer.version = undefined);
  }

  /** Returns the streams with a peer that were dialled in the given direction. */
  streams(address: Endpoint, direction: Direction): OpenStream[] {
    return [...this.get(address)?.streams ?? []].filter(([, dialled]) => dialled === direction).map(
      (
        [stream],
      ) => stream,
    );
  }

  cutStreams(address: Endpoint, direction: Direction, detail: string): void {
    for (const stream of this.streams(address, direction)) {
      stream.close(RequestFailureReason.CLOSED, detail);
    }
  }

  /** Frees every idle part that has not been used after `time`. */
  sweep(time: number): void {
    for (const name of Object.keys(this.#sections) as SectionName[]) {
      for (const part of this.#sections[name].values()) {
        if (part.lastUsedAt <= time) this.#free(name, part);
      }
    }
  }

  /**
   * Returns the table through which one kind of part is looked up and added. `create` makes a new
   * part.
   */
  table<S extends PeerSection>(name: SectionName, create: (address: Endpoint) => S): PeerTable<S> {
    const table = this.#sections[name] as Map<Endpoint, S>;
    const get = (address: Endpoint): S | undefined => table.get(address);
    const obtainPastLimit = (address: Endpoint): S => {
      const known = table.get(address);
      if (known !== undefined) return known;
      this.#makeRoom(name);
      this.update(address, ({ parts }) => table.set(address, parts[name] = create(address)));
      return get(address)!;
    };
    const isCounted = (part: S | undefined): boolean => part !== undefined && !part.uncounted;
    return {
      get,
      obtain: (address) =>
        isCounted(get(address)) || this.#makeRoom(name) ? obtainPastLimit(address) : undefined,
      obtainPastLimit,
      all: () => [...table.values()],
    };
  }

  #free(name: SectionName, part: PeerSection | undefined): void {
    if (!part?.idle) return;
    assertInvariant(
      this.#sections[name].get(part.address) === part &&
        this.get(part.address)?.parts[name] === part,
      "a peer's record and the index of parts hold the same part",
    );
    this.#sections[name].delete(part.address);
    this.update(part.address, ({ parts }) => parts[name] = undefined);
    part.onFreed?.();
    this.onSectionFreed(name, part);
  }

  /**
   * If there are `capacity` parts of this kind, frees the least recently used idle one. Returns
   * whether there is now room for another.
   */
  #makeRoom(name: SectionName): boolean {
    if (this.#sections[name].size < this.#capacity) return true;
    const counted = [...this.#sections[name].values()].filter((part) => !part.uncounted);
    if (counted.length < this.#capacity) return true;
    let oldest: PeerSection | undefined;
    for (const part of counted) {
      if (part.lastUsedAt < (oldest?.lastUsedAt ?? Infinity) && part.idle) oldest = part;
    }
    this.#free(name, oldest);
    return oldest !== undefined;
  }
}

/** The parts of one kind, by peer address. */
export interface PeerTable<S> {
  get(address: Endpoint): S | undefined;
  /**
   * Returns the peer's part, adding it if necessary. If the table is full, an idle part is freed to
   * make room. Returns `undefined` if no part is idle.
   */
  obtain(address: Endpoint): S | undefined;
  /**
   * Like `obtain`, but exceeds the limit if necessary. Use it for a connection that has already
   * been admitted under the limit of another table.
   */
  obtainPastLimit(address: Endpoint): S;
  all(): S[];
}
