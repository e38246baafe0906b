import { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { PeerCertificate } from "../base/peer_certificate.ts";
import { type ConnectionPermits, maxPermits } from "../base/permits.ts";
import type { Link } from "../connect/link.ts";
import type { ReturnAddress } from "../message/message.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerTable } from "../node/peers.ts";
import type { SendOptions } from "../outbound/outbound_message.ts";
import type { InboundPeer } from "./inbound_peer.ts";

type Needs = Uses<"settings" | "local">;

/**
 * The facts about a link (a socket that has completed its handshake) that its received messages
 * need. All the messages of one link share one `Origin`, which keeps each message small.
 */
export class Origin {
  readonly peer: InboundPeer;
  /**
   * The id of the sender's process, which changes when the sender restarts. It is set only if the
   * link is duplex: both ends run this library, so the link also carries replies and control
   * messages.
   */
  readonly incarnation: string | undefined;
  /** Set if replies go back on connections that the sender has dialled. */
  readonly returnAddress: ReturnAddress | undefined;
  /**
   * Whether this node has dialled the link. Only replies and control messages may arrive on such a
   * link.
   */
  readonly dialled: boolean;
  /** The memory budget of the link's connection type, in bytes. */
  readonly permits: ConnectionPermits;
  /** The most bytes that `permits` can ever grant, with the shared reserves included. */
  readonly maxPermits: number;
  /** The peer's verified TLS certificate, if it presented one. */
  readonly certificate: PeerCertificate | undefined;
  /** The messaging version that the handshake agreed on. */
  readonly version: number;
  readonly type: ConnectionType;
  readonly urgent: boolean;
  /**
   * If this node has several addresses, the one that the peer dialled. Replies are sent from it.
   */
  readonly alias: Endpoint | undefined;
  /** The send options for an ordinary reply to a message of this link. */
  readonly route: SendOptions;
  /** The `shedding` option: whether this node may refuse requests when it is overloaded. */
  readonly shedding: boolean;
  /** The round-trip time that the handshake measured, or 0 if it measured none. */
  readonly rttMs: number;
  /** Whether another message follows the current message in its frame. The read loop sets this. */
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
    this.maxPermits = maxPermits(parts.settings.limits.inbound);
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

  /** Whether more data has already arrived behind the message that is being read. */
  get hasMore(): boolean {
    return this.moreInFrame || !this.#link.handshake.input.drained;
  }

  /**
   * Whether this node is shutting down gracefully, but is still reading the messages that had
   * arrived on this link before the shutdown began. Those messages are handled, not refused.
   */
  get catchingUp(): boolean {
    return this.#link.catchUp !== undefined;
  }

  /**
   * Whether a message's caller understands `OVERLOADED` refusals. The caller of a forwarded message
   * is not the link's peer, but the node that `respondTo` names.
   */
  understandsShedding(respondTo: Endpoint | undefined): boolean {
    if (respondTo === undefined) return this.#link.handshake.hello?.understandsShedding ?? false;
    return this.#peers.get(respondTo)?.understandsShedding ?? false;
  }
}
