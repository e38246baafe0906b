import type { Endpoint } from "../base/endpoint.ts";

/** What a {@link PeerTable} needs to know of a peer. */
export interface TablePeer {
  readonly address: Endpoint;
  /** Whether freeing the peer would lose nothing but its counters. */
  readonly idle: boolean;
  readonly lastUsedAt: number;
}

/** A bounded set of peers, in which idle ones make way. */
export class PeerTable<P extends TablePeer> {
  readonly #peers = new Map<Endpoint, P>();
  readonly #capacity: number;
  readonly #create: (address: Endpoint) => P;
  readonly #onFreed: (peer: P) => void;

  constructor(
    capacity: number,
    create: (address: Endpoint) => P,
    onFreed: (peer: P) => void = () => {},
  ) {
    this.#capacity = capacity;
    this.#create = create;
    this.#onFreed = onFreed;
  }

  get(address: Endpoint): P | undefined {
    return this.#peers.get(address);
  }

  /** Gets or adds a peer. Returns `undefined` if the table is full of busy ones. */
  obtain(address: Endpoint): P | undefined {
    let peer = this.#peers.get(address);
    if (peer === undefined && (this.#peers.size < this.#capacity || this.#freeOldest())) {
      this.#peers.set(address, peer = this.#create(address));
    }
    return peer;
  }

  all(): P[] {
    return [...this.#peers.values()];
  }

  /** Frees the peer if it is idle. */
  free(peer: P): void {
    if (!peer.idle || this.#peers.get(peer.address) !== peer) return;
    this.#peers.delete(peer.address);
    this.#onFreed(peer);
  }

  /** Frees the idle peers that were last used before `time`. */
  sweep(time: number): void {
    for (const peer of this.all()) if (peer.lastUsedAt <= time) this.free(peer);
  }

  #freeOldest(): boolean {
    let oldest: P | undefined;
    for (const peer of this.#peers.values()) {
      if (peer.lastUsedAt < (oldest?.lastUsedAt ?? Infinity) && peer.idle) oldest = peer;
    }
    if (oldest !== undefined) this.free(oldest);
    return oldest !== undefined;
  }
}
