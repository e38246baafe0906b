import { connectionName, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { PermitLimiter } from "../base/permits.ts";
import type { Accepted } from "../connect/listener.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerTable } from "../node/peers.ts";
import type { Outbound } from "../outbound/outbound.ts";
import { Dispatcher } from "./dispatcher.ts";
import { ReadLoop } from "./read_loop.ts";
import { Responder } from "./responder.ts";
import { Router } from "./router.ts";
import { Source } from "./source.ts";

type Needs = Uses<
  | "settings"
  | "clock"
  | "scope"
  | "timers"
  | "local"
  | "peers"
  | "requests"
  | "verbs"
  | "hooks"
  | "events"
  | "totals"
  | "buffers"
>;

/** The receiving half of a service. */
export class Inbound {
  readonly #parts: Needs;
  readonly router: Router;
  readonly dispatcher: Dispatcher;
  readonly limiter: PermitLimiter;
  readonly peers: PeerTable<Source>;

  constructor(parts: Needs, outbound: Pick<Outbound, "send">) {
    const { limits } = parts.settings;
    const responder = new Responder(parts, outbound);
    this.#parts = parts;
    this.dispatcher = new Dispatcher(parts, responder);
    this.router = new Router(parts, this.dispatcher, responder);
    this.limiter = new PermitLimiter(limits.inbound);
    this.peers = parts.peers.table(
      "inbound",
      (address) => new Source(address, this.limiter.endpoint(), parts.clock.now()),
    );
  }

  /** Reads a connection until it ends. The peer must have a place in the table. */
  serve(accepted: Accepted, type: ConnectionType): Promise<void> {
    const { events, peers, settings } = this.#parts;
    const { socket: { encrypted = false }, agreement: { from, version, framing, peerMax } } =
      accepted;
    const peer = this.peers.get(from)!;
    const connection = new ReadLoop(this.#parts, this, peer, type, accepted);
    peer.connections.add(connection);
    // The sockets of a peer that lost power stay open here, as nothing is ever written to them.
    if (peer.connections.size > settings.limits.maxConnectionsPerPeer) {
      const [oldest] = peer.connections;
      this.#parts.totals.refused.limit++;
      oldest.close(new Error("the peer has opened limits.maxConnectionsPerPeer newer connections"));
    }
    if (peerMax >= version && peerMax <= 0xff) {
      peers.update(from, (record) => record.version = peerMax);
    }
    const event = { peer: from, connection: connectionName(type), version, framing, encrypted };
    events.emit("connect", { ...event, direction: "inbound" });
    return connection.run();
  }

  /** Closes a peer's connections, and forgets it unless its handlers still hold permits. */
  remove(address: Endpoint): void {
    for (const connection of this.peers.get(address)?.connections ?? []) connection.close();
    this.#parts.peers.cutStreams(address, "inbound", "removeInbound was called");
    this.#parts.peers.forget(address, "inbound");
  }

  close(): void {
    for (const peer of this.peers.all()) {
      for (const connection of peer.connections) connection.close();
    }
    this.dispatcher.close();
  }
}
