import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Core } from "../node/core.ts";
import type { Socket } from "../transport/transport.ts";
import { type ConnectionOwner, Dialler } from "./dialler.ts";
import type { Ledger } from "./ledger.ts";
import { Prober } from "./prober.ts";

/** What a set needs of its peer. */
export interface SetOwner {
  readonly address: Endpoint;
  readonly ledgers: readonly Ledger[];
  onDialled(error: Error | undefined): void;
}

/** The three connections to a peer. */
export class ConnectionSet implements ConnectionOwner {
  readonly address: Endpoint;
  /** In the order of the connection types. */
  readonly connections: readonly Dialler[];
  /** On a node with many addresses, the one that these connections claim, once that is settled. */
  alias: Endpoint | undefined;
  /** Whether the set takes no more messages. */
  closing = false;
  readonly #core: Core;
  readonly #peer: SetOwner;
  readonly #prober: Prober;

  constructor(core: Core, peer: SetOwner, alias: Endpoint | undefined) {
    this.address = peer.address;
    this.alias = alias;
    this.#core = core;
    this.#peer = peer;
    this.connections = CONNECTION_TYPES.map((type) =>
      new Dialler(core, this, type, peer.ledgers[type - 1])
    );
    this.#prober = new Prober(core, peer.address, this.connections);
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
    this.#prober.schedule();
  }

  /** The peer has dialled this node: it is up, and if it restarted, the links to it are dead. */
  onPeerSeen(): void {
    for (const connection of this.connections) connection.hurry();
    if (this.connections.some(({ link }) => link !== undefined)) this.#prober.schedule();
  }

  close(detail: string): void {
    this.closing = true;
    this.#prober.stop();
    for (const connection of this.connections) connection.close(detail);
  }
}
