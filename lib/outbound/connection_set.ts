import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Uses } from "../node/parts.ts";
import { Dialler, type DiallerOwner } from "./dialler.ts";
import { Prober } from "./prober.ts";

type Needs = Uses<
  | "settings"
  | "clock"
  | "timers"
  | "expiries"
  | "local"
  | "peers"
  | "requests"
  | "events"
  | "totals"
  | "buffers"
>;

/** The three connections to a peer. */
export class ConnectionSet {
  /** In the order of the connection types. */
  readonly connections: readonly Dialler[];
  /** On a node with many addresses, the one that these connections claim, once that is settled. */
  alias: Endpoint | undefined;
  /** Whether the set takes no more messages. */
  closing = false;
  readonly #prober: Prober;

  constructor(
    parts: Needs,
    peer: Omit<DiallerOwner, "claim" | "onUnconfirmedWrite">,
    alias?: Endpoint,
  ) {
    const owner: DiallerOwner = {
      ...peer,
      claim: (socket) => (this.alias ??= parts.local.aliasOn(socket)) ?? parts.local.address!,
      onUnconfirmedWrite: () => this.#prober.schedule(),
    };
    this.alias = alias;
    this.connections = CONNECTION_TYPES.map((type) => new Dialler(parts, owner, type));
    this.#prober = new Prober(parts, peer.address, this.connections);
  }

  get idle(): boolean {
    return this.connections.every((connection) => connection.idle);
  }

  /** The peer has dialled this node: it is up, and if it restarted, the links to it are dead. */
  onPeerSeen(): void {
    for (const connection of this.connections) connection.hurry();
    if (this.connections.some(({ link }) => link !== undefined)) this.#prober.schedule();
  }

  close(detail: string): void {
    this.#prober.stop();
    for (const connection of this.connections) connection.close(detail);
  }
}
