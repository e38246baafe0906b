// The receiving half of a service. This folder takes a message from the frame that carries it to
// its handler or, if the message is a reply, to the request that waits for it. It also keeps a node
// responsive when the node is offered more work than it can do (see docs/overload.md).
//
// To follow one request, read these files in order:
//
// 1. reading/read_loop.ts reads the frames of one link, which is a socket that has completed its
//    handshake. It takes permits, which are bytes of the node's memory budget, for each message.
// 2. router.ts finds the message's handler, or the request that the message answers.
// 3. dispatcher.ts passes the message to its stage, and later ends the message.
// 4. stages/stage.ts queues the message until its handler may start, or sheds it under overload.
// 5. handler_runner.ts calls the handler, and responder.ts sends the reply.
//
// A stage consults limits/, which bounds how many handlers of one verb run at once, and thread/,
// which divides the time of the JavaScript thread among the read loops and the stages.
//
// The imports in this folder form no cycle. A class that must call back into its owner declares a
// narrow interface for the owner instead of importing it. For example, `Stage` calls `Dispatcher`
// through `StageHost`.

import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { PermitLimiter } from "../base/permits.ts";
import type { Handshake } from "../connect/admission.ts";
import { Link } from "../connect/link.ts";
import type { ReturnAddress } from "../message/message.ts";
import type { Parts } from "../node/parts.ts";
import type { PeerTable } from "../node/peers.ts";
import type { Outbound } from "../outbound/outbound.ts";
import { Dispatcher } from "./dispatcher.ts";
import { PauseDetector } from "./reading/pause_detector.ts";
import { PermitWaits } from "./reading/permit_waits.ts";
import { ReadLoop } from "./reading/read_loop.ts";
import { Responder } from "./responder.ts";
import { Router } from "./router.ts";
import { InboundPeer } from "./inbound_peer.ts";

/**
 * Creates the router, the dispatcher and the other objects that all of a service's read loops use,
 * and starts a read loop for each link.
 */
export class Inbound {
  readonly router: Router;
  readonly dispatcher: Dispatcher;
  readonly pauses: PauseDetector;
  readonly permitWaits: PermitWaits;
  readonly peers: PeerTable<InboundPeer>;
  readonly #parts: Parts;
  readonly #outbound: Outbound;

  constructor(parts: Parts, outbound: Outbound) {
    const { inbound } = parts.settings.limits;
    const responder = new Responder(parts, outbound);
    const [limiter, replyLimiter] = [new PermitLimiter(inbound), new PermitLimiter(inbound)];
    this.#parts = parts;
    this.#outbound = outbound;
    this.dispatcher = new Dispatcher(parts, responder);
    this.router = new Router(parts, this.dispatcher, responder);
    this.pauses = new PauseDetector(parts);
    this.permitWaits = new PermitWaits(parts, this.dispatcher, () => this.links);
    this.peers = parts.peers.table(
      "inbound",
      (address) => new InboundPeer(parts, address, limiter, replyLimiter),
    );
  }

  /** Every link that is being read, whichever end has dialled it. */
  get links(): Link[] {
    return this.peers.all().flatMap((peer) => [...peer.links]);
  }

  /**
   * Makes a link of a socket that this node has accepted, reads the link, and resolves when it
   * ends. If the peer has then dialled more than `limits.maxConnectionsPerPeer` open links, the
   * oldest is closed. Links that the peer's hello marks as side links (extra sockets for control
   * messages) are counted separately against that limit.
   */
  serve(handshake: Handshake): Promise<void> {
    const { totals, settings } = this.#parts;
    const link = new Link(this.#parts, handshake);
    const returnAddress = returnAddressOf(handshake);
    if (returnAddress !== undefined) this.#outbound.attach(link, returnAddress);
    this.pauses.watch(link);
    const reading = this.read(link, returnAddress);
    const { acceptedLinks: acceptedLinks = [] } = this.peers.get(link.peer) ?? {};
    const alike = acceptedLinks.filter((other) =>
      other.handshake.isSideLink === handshake.isSideLink
    );
    if (alike.length > settings.limits.maxConnectionsPerPeer) {
      totals.refused.limit++;
      alike[0].close(
        new Error("the peer has opened limits.maxConnectionsPerPeer newer connections"),
      );
    }
    return reading;
  }

  /** Reads a link, whichever end has dialled it, and resolves when the link ends. */
  read(link: Link, returnAddress?: ReturnAddress): Promise<void> {
    const peer = this.peers.obtainPastLimit(link.peer);
    peer.links.add(link);
    link.observe({ onClose: () => peer.onClose(link) });
    return new ReadLoop(this.#parts, this, peer, link, returnAddress).run();
  }

  /**
   * Closes the links and streams that a peer has dialled. The peer's inbound state, including its
   * counters, is freed too, unless handlers of its messages still hold permits.
   */
  remove(address: Endpoint): void {
    for (const link of this.peers.get(address)?.acceptedLinks ?? []) link.close();
    this.#parts.peers.cutStreams(address, "inbound", "removeInbound was called");
    this.#parts.peers.forget(address, "inbound");
  }
}

/**
 * Returns the address by which replies find their way back on the links that the dialler has
 * opened. It is built from the dialler's hello, the extension of the handshake in which this
 * library's nodes describe themselves. A peer that sent no hello, such as Cassandra, gets
 * `undefined`, and its replies go on links that this node dials.
 */
function returnAddressOf({ peer, hello, purpose }: Handshake): ReturnAddress | undefined {
  if (hello === undefined) return undefined;
  const { incarnation, to } = hello;
  return { peer, incarnation, key: `${incarnation} ${to}`, type: purpose as ConnectionType };
}
