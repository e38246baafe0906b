import type { Clock } from "../base/clock.ts";
import type { Endpoint, EndpointLike } from "../base/endpoint.ts";
import type { RequestFailureReason } from "../base/errors.ts";
import type { PermitLimits } from "../base/permits.ts";
import type { VersionRange } from "../codec/versions.ts";
import type { Message } from "../message/message.ts";
import type { TlsOptions } from "../transport/tls/tls.ts";
import type { PeerCertificate, Transport } from "../transport/transport.ts";
import type { Framing } from "../wire/frame.ts";
import type { Direction } from "./events.ts";

/** The limits on memory and on what peers may ask of a node. Any may be left out. */
export interface Limits {
  /** The budgets of messages that wait to be sent. */
  outbound?: Partial<PermitLimits>;
  /** The budgets of messages that wait for their handlers, or are being handled. */
  inbound?: Partial<PermitLimits>;
  /** The largest message either way, envelope included. Default: the smallest reserve. */
  maxMessageBytes?: number;
  /** Peers in each direction. Idle ones make way for new ones. Default: 2,048. */
  maxPeers?: number;
  /** Accepted connections. Default: 8,192. */
  maxConnections?: number;
  /** Accepted connections from one peer, streams apart. The oldest makes way. Default: 16. */
  maxConnectionsPerPeer?: number;
  /** Accepted sockets that have not finished a handshake. A silent one makes way, and others wait. Default: 512. */
  maxPendingHandshakes?: number;
  /** Requests that await a reply. Default: 1,000,000. */
  maxPendingRequests?: number;
  /** Open streams, both ways together. Default: 64. */
  maxStreams?: number;
  /**
   * Open feeds, both ways together. Past it, a peer is still allowed its first few, up to twice
   * this number in all. Feeds do not count toward `maxStreams`. Default: 4,096.
   */
  maxFeeds?: number;
  /** Params in a message; also its headers, and its forwarding targets. Default: 64. */
  maxParams?: number;
  /** The bytes of a message's params and headers. Default: 16 KiB. */
  maxHeaderBytes?: number;
}

/** The timing of connections, in milliseconds. Any may be left out. */
export interface Timeouts {
  /** For a name lookup, and for each dial with its TLS handshake. Default: 5,000. */
  connectMs?: number;
  /** For the handshake, `authenticate` included. Default: 5,000. */
  handshakeMs?: number;
  /** The first wait before dialling again. It doubles with each failure. Default: 20. */
  backoffMinMs?: number;
  /** The longest wait before dialling again. Default: 2,000. */
  backoffMaxMs?: number;
  /** With `probeMs`, how long a silent connection is kept. Half the idle heartbeat's period. Default: 5,000. */
  probeAfterMs?: number;
  /** A connection is dead after `probeAfterMs` and twice this with no answer. Default: 5,000. */
  probeMs?: number;
  /** For one large message to arrive, whatever expiry it claims. Default: 120,000. */
  transferMs?: number;
  /** How long a peer is idle before its connections and state are freed. Default: 600,000. */
  idleMs?: number;
}

/** A stage's settings. */
export interface StageOptions {
  /** How many of its handlers may run at once. */
  concurrency: number;
  /** A request that would wait longer than this is refused. Default: no limit. */
  maxWaitMs?: number;
}

/** What `authenticate` is told about a peer. */
export interface PeerIdentity {
  /** `"inbound"` if the peer has dialled this node, and `"outbound"` if this node has dialled it. */
  readonly direction: Direction;
  /** The peer's cluster, if it gave one. */
  readonly cluster: string | undefined;
  /**
   * The IP address and port that the peer claims, or that was dialled. For a peer that does not
   * listen it is `remoteAddress`.
   */
  readonly address: Endpoint;
  /** The socket's other end. */
  readonly remoteAddress: Endpoint;
  /** The peer's verified certificate, if it showed one. */
  readonly certificate: PeerCertificate | undefined;
  /** Whether the connection uses TLS. */
  readonly encrypted: boolean;
}

/** Told of a replicated write that did not reach `to`, or was not answered in time. */
export type HintHook = (message: Message, to: Endpoint, reason: RequestFailureReason) => unknown;

/** What `new MessagingService` takes. A wrong or unknown option throws. */
export interface MessagingOptions {
  /** The address to listen on. Default: `"127.0.0.1"`. */
  hostname?: string;
  /** The port to listen on; 0 picks a free one. Default: 7000. */
  port?: number;
  /** The address at which peers reach this node, if it differs. The port may be left out. */
  broadcastAddress?: EndpointLike;
  /**
   * The framing of what this node writes. All three are accepted. Default: `"crc"`, or
   * `"unprotected"` on a duplex connection under TLS, which already checks every byte.
   */
  framing?: Framing | ((peer: Endpoint) => Framing);
  /** Whether replies take the request's own connection, with peers that can. Default: true. */
  duplex?: boolean;
  /** Nodes whose clusters have different names refuse each other. One that gives none is admitted. */
  cluster?: string;
  /** Whether requests reject with `NODE_DOWN` while their peer cannot be reached. Default: false. */
  failFast?: boolean;
  /** Whether to answer the command line's `inspect`. Default: true. */
  inspect?: boolean;
  /** Limits on memory and on peers. */
  limits?: Limits;
  /** The timing of connections. */
  timeouts?: Timeouts;
  /** Stages by name, each with its settings or just its concurrency. */
  stages?: Readonly<Record<string, StageOptions | number>>;
  /** Whether to refuse, under overload, the requests that cannot be answered in time. Default: true. */
  shedding?: boolean;
  /** The messaging versions to speak, within 10 to 13. Default: 12 to 13. */
  acceptVersions?: Partial<VersionRange>;
  /** Turns TLS on. */
  tls?: TlsOptions;
  /** Decides whether this node may talk with a peer. Only `true` admits it. */
  authenticate?: (peer: PeerIdentity) => boolean | Promise<boolean>;
  /** Told of lost writes that were sent with `allowHints`. */
  onHint?: HintHook;
  /** Count a message's life from its sender's clock, not from its arrival. Default: false. */
  trustClocks?: boolean;
  /** Replaces TCP. It cannot be combined with `tls`. */
  transport?: Transport;
  /** Replaces the platform's clock. */
  clock?: Clock;
  /** Replaces `Math.random`, which picks the first message id and the jitter. */
  random?: () => number;
}
