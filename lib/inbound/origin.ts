import { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { PeerCertificate } from "../base/peer_certificate.ts";
import { type ConnectionPermits, mostPermits } from "../base/permits.ts";
import type { Link } from "../connect/link.ts";
import type { ReturnAddress } from "../message/message.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerTable } from "../node/peers.ts";
import type { SendOptions } from "../outbound/outbound_message.ts";
import type { InboundPeer } from "./inbound_peer.ts";

type Needs = Uses<"settings" | "local">;

/** What a received message needs to know of the link that it came in on. */
export class Origin {
  readonly peer: InboundPeer;
  /** The sender's incarnation, if the link is duplex. */
  readonly incarnation: string | undefined;
  /** Set if replies go back on the sender's own connections. */
  readonly returnAddress: ReturnAddress | undefined;
  /** Whether this node has dialled the link, so that it can carry only replies. */
  readonly dialled: boolean;
  readonly permits: ConnectionPermits;
  /** The most that `permits` can ever hold. */
  readonly mostPermits: number;
  /** The peer's verified certificate, if it showed one. */
  readonly certificate: PeerCertificate | undefined;
  readonly version: number;
  readonly type: ConnectionType;
  readonly urgent: boolean;
  /** On a node with many addresses, the one that the peer dialled. */
  readonly alias: Endpoint | undefined;
  /** How a plain reply is sent. */
  readonly route: SendOptions;
  readonly shedding: boolean;
  /** The round trip of the handshake, if that is known. */
  readonly rttMs: number;
  /** Whether the frame that is being read has more behind the current message. Its read loop sets it. */
  moreInFrame = false;
  readonly #link: Link;
  readonly #peers: PeerTable<InboundPeer>;

  constructor(
    parts: Needs,
    peers: PeerTable<InboundPeer>,
    peer: InboundPeer,
    link: Link,
    returnAddress: ReturnAddress | undefined,
  ) {
    const { socket, version, rttMs = 0 } = link.handshake;
    this.peer = peer;
    this.incarnation = link.incarnation;
    this.returnAddress = returnAddress;
    this.dialled = link.dialled;
    this.permits = peer.permits[link.type - 1];
    this.mostPermits = mostPermits(parts.settings.limits.inbound);
    this.certificate = socket.certificate;
    this.version = version;
    this.type = link.type;
    this.urgent = link.type === ConnectionType.URGENT;
    this.alias = link.dialled ? undefined : parts.local.aliasOn(socket);
    this.route = { alias: this.alias, returnAddress };
    this.shedding = parts.settings.shedding;
    this.rttMs = rttMs;
    this.#link = link;
    this.#peers = peers;
  }

  /** Whether more has arrived behind the message that is being read. */
  get hasMore(): boolean {
    return this.moreInFrame || !this.#link.handshake.input.drained;
  }

  /** Whether a shutdown is still taking in what had arrived before it began. */
  get catchingUp(): boolean {
    return this.#link.catchUp !== undefined;
  }

  /** Whether a message's caller knows what a refusal is. For a forwarded copy, that is `respondTo`. */
  takesRefusals(respondTo: Endpoint | undefined): boolean {
    if (respondTo === undefined) return this.#link.handshake.hello?.takesRefusals ?? false;
    return this.#peers.get(respondTo)?.takesRefusals ?? false;
  }
}
