// Everything that a node knows about a peer is in one `Peer` record, and only this file deletes
// records. A record has up to three "sections", each of which belongs to another folder:
//
// `inbound` is the state for receiving from the peer. `outbound` is the state for sending on
// connections that this node dials. `replies` is the state for sending replies on connections that
// the peer dialled.
//
// A section is idle while it has no work that must be kept (see `PeerSection.idle`). An idle
// section is freed when it has gone unused for `timeouts.idleMs`, or to make room for another peer.

import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { Direction } from "./events.ts";
import type { GroupMetrics } from "./metrics.ts";
import { isUp, type LinkStatus, type PeerState } from "./reachability.ts";

/** One section of a peer's record: an `InboundPeer`, an `OutboundPeer` or a `ReplyPeer`. */
export interface PeerSection {
  readonly address: Endpoint;
  /**
   * Whether the section may be freed. Freeing it loses its counters and closes its connections. If
   * the peer is down or disconnected, it may also drop queued replies and messages that this node
   * was forwarding for another node.
   */
  readonly idle: boolean;
  /** False while messages are queued in this section or being written. */
  readonly flushed?: boolean;
  readonly lastUsedAt: number;
  /**
   * True while this section does not count toward `limits.maxPeers`. That applies to an inbound
   * section which only reads replies on connections that this node dialled, because the peer's
   * outbound section is already counted.
   */
  readonly uncounted?: boolean;
  /** Called after the section has been freed, to close its connections. */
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
  /** The peer's sections, by kind. */
  readonly sections: { [Name in SectionName]?: PeerSection };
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
  /**
   * The random id of the process that was last reached at this address, or `SEVERAL` if the address
   * leads to more than one process.
   */
  incarnation?: string;
  /** Whether the peer's most recent link was duplex, meaning that it could also carry replies. */
  duplex?: boolean;
}

/**
 * The methods that a service calls on each `PeerGroup` (a client-side load balancer) that sends its
 * requests through that service.
 */
export interface RegisteredGroup {
  metrics(): GroupMetrics;
  /** The host name from which the group resolved this peer's address, if any. */
  nameOf(peer: Endpoint): string | undefined;
  /** Called when cluster membership reports that a peer which was down is running again. */
  onRestart(peer: Endpoint): void;
}

/**
 * The peer records of a node. A record is in use while it has a section, a stream, a link or a
 * redirect. After that, it is cached for as long as there is room, provided that the peer is up or
 * its version or host name is known. Otherwise the record is deleted.
 */
export class Peers {
  /** The peer groups that send their requests through this service, by name. */
  readonly groups: Map<string, RegisteredGroup> = new Map();
  /** Called with a cached record that was deleted to make room for another. */
  onEvicted: (peer: Peer) => void = () => {};
  /** Called with each section that has been freed. */
  onSectionFreed: (name: SectionName, section: PeerSection) => void = () => {};
  readonly #records = new Map<Endpoint, Peer>();
  /**
   * The records that are not in use, and only cache what was learned about a peer. The oldest is
   * first.
   */
  readonly #cached = new Set<Peer>();
  /**
   * An index of the sections by kind and address, so that sending or receiving a message takes only
   * one lookup.
   */
  readonly #sections: Record<SectionName, Map<Endpoint, PeerSection>> = {
    inbound: new Map(),
    outbound: new Map(),
    replies: new Map(),
  };
  readonly #capacity: number;

  /**
   * `capacity` is `limits.maxPeers`: the limit on the sections of each kind. Sections that are
   * `uncounted` do not count toward it, and `obtainPastLimit` may exceed it. Separately, up to `2 *
   * capacity` records that are not in use are cached.
   */
  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  get(address: Endpoint): Peer | undefined {
    return this.#records.get(address);
  }

  /**
   * Applies `change` to a peer's record. The record is created if it does not exist, and is cached
   * or deleted afterwards if it is not in use.
   */
  update(address: Endpoint, change: (peer: Peer) => unknown): void {
    const peer: Peer = this.get(address) ??
      { address, sections: {}, streams: new Map(), links: new Set(), state: "unknown" };
    this.#records.set(address, peer);
    this.#cached.delete(peer);
    change(peer);
    const { sections, streams, links, redirect, version, name, state } = peer;
    if (
      Object.values(sections).some(Boolean) || streams.size + links.size > 0 ||
      redirect !== undefined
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
   * Frees one section of a peer if that section is idle. A section that is not idle stays, until a
   * later `sweep` or a need for room frees it. For `"outbound"`, the peer's redirect and version
   * are cleared in either case.
   */
  forget(address: Endpoint, name: SectionName): void {
    this.#free(name, this.get(address)?.sections[name]);
    if (name !== "outbound") return;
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

  /** Closes the streams with a peer that were dialled in the given direction, as `CLOSED`. */
  cutStreams(address: Endpoint, direction: Direction, detail: string): void {
    for (const stream of this.streams(address, direction)) {
      stream.close(RequestFailureReason.CLOSED, detail);
    }
  }

  /** Frees every idle section that has not been used after `time`. */
  sweep(time: number): void {
    for (const name of Object.keys(this.#sections) as SectionName[]) {
      for (const section of this.#sections[name].values()) {
        if (section.lastUsedAt <= time) this.#free(name, section);
      }
    }
  }

  /**
   * Returns the table through which one kind of section is looked up and added. `create` makes a
   * new section.
   */
  table<S extends PeerSection>(name: SectionName, create: (address: Endpoint) => S): PeerTable<S> {
    const table = this.#sections[name] as Map<Endpoint, S>;
    const get = (address: Endpoint): S | undefined => table.get(address);
    const obtainPastLimit = (address: Endpoint): S => {
      const known = table.get(address);
      if (known !== undefined) return known;
      this.#makeRoom(name);
      this.update(address, ({ sections }) => table.set(address, sections[name] = create(address)));
      return get(address)!;
    };
    const isCounted = (section: S | undefined): boolean =>
      section !== undefined && !section.uncounted;
    return {
      get,
      obtain: (address) =>
        isCounted(get(address)) || this.#makeRoom(name) ? obtainPastLimit(address) : undefined,
      obtainPastLimit,
      all: () => [...table.values()],
    };
  }

  #free(name: SectionName, section: PeerSection | undefined): void {
    if (!section?.idle) return;
    assertInvariant(
      this.#sections[name].get(section.address) === section &&
        this.get(section.address)?.sections[name] === section,
      "a peer's record and the index of sections hold the same section",
    );
    this.#sections[name].delete(section.address);
    this.update(section.address, ({ sections }) => sections[name] = undefined);
    section.onFreed?.();
    this.onSectionFreed(name, section);
  }

  /**
   * If at least `capacity` sections of this kind count toward the limit, frees the least recently
   * used idle one. Returns false if the limit has been reached and none of those sections is idle.
   */
  #makeRoom(name: SectionName): boolean {
    if (this.#sections[name].size < this.#capacity) return true;
    const counted = [...this.#sections[name].values()].filter((section) => !section.uncounted);
    if (counted.length < this.#capacity) return true;
    let oldest: PeerSection | undefined;
    for (const section of counted) {
      if (section.lastUsedAt < (oldest?.lastUsedAt ?? Infinity) && section.idle) oldest = section;
    }
    this.#free(name, oldest);
    return oldest !== undefined;
  }
}

/** The sections of one kind, by peer address. */
export interface PeerTable<S> {
  get(address: Endpoint): S | undefined;
  /**
   * Returns the peer's section, adding it if necessary. If the table is full, an idle section is
   * freed to make room. Returns `undefined` if the table is full and no section is idle.
   */
  obtain(address: Endpoint): S | undefined;
  /**
   * Like `obtain`, but exceeds the limit if no section is idle. Use it when the peer has already
   * passed the limit of another table, as when a connection that this node dialled needs an inbound
   * section to read its replies.
   */
  obtainPastLimit(address: Endpoint): S;
  all(): S[];
}
