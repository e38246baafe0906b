import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Core } from "../node/core.ts";
import type { Socket } from "../transport/transport.ts";
import { type ConnectionOwner, OutboundConnection } from "./connection.ts";
import type { Lane } from "./lane.ts";
import { Liveness } from "./liveness.ts";

/** What a pool needs of its peer. */
export interface PoolOwner {
  readonly address: Endpoint;
  readonly lanes: readonly Lane[];
  onDialled(error: Error | undefined): void;
}

/** The three connections to a peer. */
export class ConnectionPool implements ConnectionOwner {
  readonly address: Endpoint;
  /** In the order of the connection types. */
  readonly connections: readonly OutboundConnection[];
  /** On a node with many addresses, the one that these connections claim, once that is settled. */
  alias: Endpoint | undefined;
  /** Whether the pool takes no more messages. */
  closing = false;
  readonly #core: Core;
  readonly #peer: PoolOwner;
  readonly #liveness: Liveness;

  constructor(core: Core, peer: PoolOwner, alias: Endpoint | undefined) {
    this.address = peer.address;
    this.alias = alias;
    this.#core = core;
    this.#peer = peer;
    this.connections = CONNECTION_TYPES.map((type) =>
      new OutboundConnection(core, this, type, peer.lanes[type - 1])
    );
    this.#liveness = new Liveness(core, peer.address, this.connections);
  }

  get idle(): boolean {
    return this.connections.every((connection) => connection.idle);
  }

  claim(socket: Socket): Endpoint {
    return (this.alias ??= this.#core.node.aliasOn(socket)) ?? this.#core.node.address;
  }

  onDialled(error: Error | undefined): void {
    this.#peer.onDialled(error);
  }

  onUnconfirmedWrite(): void {
    this.#liveness.schedule();
  }

  /** The peer has dialled this node: it is up, and if it restarted, the links to it are dead. */
  onPeerSeen(): void {
    for (const connection of this.connections) connection.hurry();
    if (this.connections.some(({ link }) => link !== undefined)) this.#liveness.schedule();
  }

  close(detail: string): void {
    this.closing = true;
    this.#liveness.stop();
    for (const connection of this.connections) connection.close(detail);
  }
}
