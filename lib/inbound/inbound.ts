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
import { Pauses } from "./reading/pauses.ts";
import { PermitWaits } from "./reading/permit_waits.ts";
import { ReadLoop } from "./reading/read_loop.ts";
import { Responder } from "./responder.ts";
import { Router } from "./router.ts";
import { InboundPeer } from "./inbound_peer.ts";

/** The receiving half of a service. */
export class Inbound {
  readonly router: Router;
  readonly dispatcher: Dispatcher;
  readonly pauses: Pauses;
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
    this.pauses = new Pauses(parts);
    this.permitWaits = new PermitWaits(parts, this.dispatcher, () => this.links);
    this.peers = parts.peers.table(
      "inbound",
      (address) => new InboundPeer(parts, address, limiter, replyLimiter),
    );
  }

  /** Every connection that is being read. */
  get links(): Link[] {
    return this.peers.all().flatMap((peer) => [...peer.links]);
  }

  /** Reads an accepted connection until it ends. */
  serve(accepted: Handshake): Promise<void> {
    const { totals, settings } = this.#parts;
    const link = new Link(this.#parts, accepted);
    const returnAddress = returnAddressOf(accepted);
    if (returnAddress !== undefined) this.#outbound.attach(link, returnAddress);
    this.pauses.watch(link);
    const reading = this.read(link, returnAddress);
    const { accepted: links = [] } = this.peers.get(link.peer) ?? {};
    const alike = links.filter(({ handshake }) => handshake.side === accepted.side);
    if (alike.length > settings.limits.maxConnectionsPerPeer) {
      totals.refused.limit++;
      alike[0].close(
        new Error("the peer has opened limits.maxConnectionsPerPeer newer connections"),
      );
    }
    return reading;
  }

  /** Reads a link, whichever end has dialled it, until it ends. */
  read(link: Link, returnAddress?: ReturnAddress): Promise<void> {
    const peer = this.peers.insist(link.peer);
    peer.links.add(link);
    link.observe({ onClose: () => peer.onClose(link) });
    return new ReadLoop(this.#parts, this, peer, link, returnAddress).run();
  }

  /** Closes what a peer has dialled, and forgets it unless its handlers still hold permits. */
  remove(address: Endpoint): void {
    for (const link of this.peers.get(address)?.accepted ?? []) link.close();
    this.#parts.peers.cutStreams(address, "inbound", "removeInbound was called");
    this.#parts.peers.forget(address, "inbound");
  }
}

function returnAddressOf({ peer, hello, purpose }: Handshake): ReturnAddress | undefined {
  if (hello === undefined) return undefined;
  const { incarnation, to } = hello;
  return { peer, incarnation, key: `${incarnation} ${to}`, type: purpose as ConnectionType };
}
