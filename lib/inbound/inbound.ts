import { connectionName, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { PermitLimiter } from "../base/permits.ts";
import { Slab } from "../codec/slab.ts";
import type { Accepted } from "../connect/listener.ts";
import type { Core } from "../node/core.ts";
import { PeerTable } from "../node/peer_table.ts";
import type { Outbound } from "../outbound/outbound.ts";
import { Dispatcher } from "./dispatcher.ts";
import { type InboundParts, ReadLoop } from "./read_loop.ts";
import { Responder } from "./responder.ts";
import { Router } from "./router.ts";
import { Source } from "./source.ts";

/** The receiving half of a service. */
export class Inbound implements InboundParts {
  readonly core: Core;
  readonly router: Router;
  readonly dispatcher: Dispatcher;
  readonly slab: Slab = new Slab();
  readonly limiter: PermitLimiter;
  readonly peers: PeerTable<Source>;

  constructor(core: Core, outbound: Pick<Outbound, "send">) {
    const { limits } = core.settings;
    const responder = new Responder(core, outbound);
    this.core = core;
    this.dispatcher = new Dispatcher(core, responder);
    this.router = new Router(core, this.dispatcher, responder);
    this.limiter = new PermitLimiter(limits.inbound);
    this.peers = new PeerTable(
      limits.maxPeers,
      (address) => new Source(address, this.limiter.endpoint(), core.clock.now()),
    );
  }

  /** Reads a connection until it ends. The peer must have a place in the table. */
  serve(accepted: Accepted, type: ConnectionType): Promise<void> {
    const { events, versions, settings } = this.core;
    const { socket: { encrypted = false }, agreement: { from, version, framing, peerMax } } =
      accepted;
    const peer = this.peers.get(from)!;
    const connection = new ReadLoop(this, peer, type, accepted);
    peer.connections.add(connection);
    // The sockets of a peer that lost power stay open here, as nothing is ever written to them.
    if (peer.connections.size > settings.limits.maxConnectionsPerPeer) {
      const [oldest] = peer.connections;
      this.core.totals.refused.limit++;
      oldest.close(new Error("the peer has opened limits.maxConnectionsPerPeer newer connections"));
    }
    if (peerMax >= version && peerMax <= 0xff) versions.set(from, peerMax);
    events.emit("connect", {
      peer: from,
      direction: "inbound",
      connection: connectionName(type),
      version,
      framing,
      encrypted,
    });
    return connection.run();
  }

  /** Closes a peer's connections, and forgets it unless its handlers still hold permits. */
  remove(address: Endpoint): void {
    const peer = this.peers.get(address);
    if (peer === undefined) return;
    for (const connection of peer.connections) connection.close();
    this.peers.free(peer);
  }

  close(): void {
    for (const peer of this.peers.all()) {
      for (const connection of peer.connections) connection.close();
    }
    this.dispatcher.close();
  }
}
