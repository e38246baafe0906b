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

/** Limits on a node's memory, and on what peers may demand of it. Every field is optional. */
export interface Limits {
  /**
   * The memory budgets for messages that are waiting to be sent. A message that does not fit is
   * refused as `OVERLOADED`.
   */
  outbound?: Partial<PermitLimits>;
  /**
   * The memory budgets for received messages that are waiting for a handler or being handled. When
   * a connection's budget is used up, reading from it is paused.
   */
  inbound?: Partial<PermitLimits>;
  /**
   * The maximum size in bytes of a message that is sent or received, including its envelope (the
   * fields and headers that precede the payload). A larger message fails as `TOO_LARGE`. Default:
   * the smallest `endpointBytes` or `globalBytes` in `outbound` and `inbound`, which is 128 MiB
   * unless you change them.
   */
  maxMessageBytes?: number;
  /**
   * The maximum number of peers, counted separately for each direction. At the limit, the node
   * closes the connections of an idle peer (one with no work under way) and frees its state, to
   * make room. If no peer is idle, the new peer is refused. Default: 2,048.
   */
  maxPeers?: number;
  /** The maximum number of accepted connections. Further ones are refused. Default: 8,192. */
  maxConnections?: number;
  /**
   * The maximum number of accepted connections from one peer, not counting streams. At the limit,
   * the peer's oldest connection is closed. Default: 16.
   */
  maxConnectionsPerPeer?: number;
  /**
   * The maximum number of accepted sockets that are in their handshake at once. Beyond the limit,
   * each new socket gives the oldest socket that has not yet sent its opening handshake message 0.4
   * seconds to send it, or be closed. This is also the most calls of `authenticate` that run at
   * once for accepted sockets. Default: 512.
   */
  maxPendingHandshakes?: number;
  /**
   * The maximum number of requests that await a reply. Further requests fail as `OVERLOADED`.
   * Default: 1,000,000.
   */
  maxPendingRequests?: number;
  /** The maximum number of open streams, in both directions together. Default: 64. */
  maxStreams?: number;
  /**
   * The maximum number of open feeds (server-streaming calls), in both directions together. At the
   * limit, each peer may still open its first 8 feeds, until the total reaches twice `maxFeeds`.
   * Feeds do not count toward `maxStreams`. Default: 4,096.
   */
  maxFeeds?: number;
  /**
   * The maximum number of parameters (the optional protocol fields of `MessageParams`) in a
   * message, from 2 to 1,024. The same limit applies separately to the number of its headers and of
   * its `forwardTo` targets. Default: 64.
   */
  maxParams?: number;
  /**
   * The maximum encoded size in bytes of a message's parameters and headers together, from 64 bytes
   * to 60 KiB. Default: 16 KiB.
   */
  maxHeaderBytes?: number;
}

/**
 * The timeouts of connections. Every field is optional, and is a positive whole number of
 * milliseconds. The timeout of a request is set on its verb or its call instead.
 */
export interface Timeouts {
  /**
   * The time allowed for a DNS lookup, and for each dial including its TLS handshake.
   * Default: 5,000.
   */
  connectMs?: number;
  /** The time allowed for the protocol's handshake, including `authenticate`. Default: 5,000. */
  handshakeMs?: number;
  /**
   * The wait before dialling again after the first failed dial. The wait doubles with each further
   * failure, and has random jitter. Default: 20.
   */
  backoffMinMs?: number;
  /** The longest wait between dials. Default: 2,000. */
  backoffMaxMs?: number;
  /**
   * An idle connection sends a heartbeat every `2 * probeAfterMs`. A peer that has no heartbeats,
   * such as Cassandra, is instead sent a probe (an `ECHO_REQ` request) this long after a write. See
   * `probeMs` for when a connection is closed. Default: 5,000.
   */
  probeAfterMs?: number;
  /**
   * The time allowed for a peer to answer a liveness probe. A connection is closed as dead after
   * `probeAfterMs + 2 * probeMs` of silence, which is 15 seconds by default. Default: 5,000.
   */
  probeMs?: number;
  /**
   * The time allowed for the whole of one large message (over about 64 KiB) to arrive, whatever
   * deadline its sender gave it. Default: 120,000.
   */
  transferMs?: number;
  /**
   * How long a peer may go unused before its connections are closed and its state, including its
   * metrics, is freed. Default: 600,000.
   */
  idleMs?: number;
}

/**
 * The settings of a stage, which is a queue with a concurrency limit. A verb chooses its stage with
 * the `stage` field of `defineVerb`.
 */
export interface StageOptions {
  /**
   * The maximum number of the stage's handlers that run at once: a positive integer, or `Infinity`.
   */
  concurrency: number;
  /**
   * A request that would wait in the stage for more than this many milliseconds is refused as
   * `OVERLOADED`. It has no effect with `shedding: false`. Default: no limit.
   */
  maxWaitMs?: number;
}

/** The information about a peer that the `authenticate` option receives. */
export interface PeerIdentity {
  /** `"inbound"` if the peer dialled this node, and `"outbound"` if this node dialled the peer. */
  readonly direction: Direction;
  /** The cluster name that the peer sent, if any. */
  readonly cluster: string | undefined;
  /**
   * For an inbound connection, the IP address and port that the peer claims as its own. For an
   * outbound connection, the address that was dialled. For a peer that does not listen, it equals
   * `remoteAddress`.
   */
  readonly address: Endpoint;
  /** The IP address and port at the other end of the socket. */
  readonly remoteAddress: Endpoint;
  /** The peer's verified TLS certificate, if it presented one. */
  readonly certificate: PeerCertificate | undefined;
  /** Whether the connection uses TLS. */
  readonly encrypted: boolean;
}

/**
 * Called for a "hint": a write with `allowHints` that may not have reached `to`, because it timed
 * out, was refused, was dropped under overload, or lost its connection. The application can store
 * the message and send it again later. The library stores no hints itself.
 */
export type HintHook = (message: Message, to: Endpoint, reason: RequestFailureReason) => unknown;

/** The options of `new MessagingService`. All are optional. An invalid or unknown option throws. */
export interface MessagingOptions {
  /**
   * The IP address or host name to listen on. Use `"0.0.0.0"` or `"::"` for every interface.
   * Default: `"127.0.0.1"`, which other machines cannot reach.
   */
  hostname?: string;
  /** The port to listen on. With 0, the system picks a free port. Default: 7000. */
  port?: number;
  /**
   * The address that this node advertises to peers, if it differs from the listening address, as it
   * does behind NAT. If it has no port, the listening port is used.
   */
  broadcastAddress?: EndpointLike;
  /**
   * How this node frames what it writes: `"crc"` adds checksums, `"lz4"` also compresses, and
   * `"unprotected"` has no checksum on the payload. A function chooses for each peer. A node reads
   * all three, whatever this option says.
   *
   * Default: `"crc"`, or `"unprotected"` on a TLS connection between two nodes of this library that
   * have `duplex` on, since TLS already checks every byte.
   */
  framing?: Framing | ((peer: Endpoint) => Framing);
  /**
   * Whether replies travel on connections that the caller dialled, with peers that also run this
   * library. With `false`, a peer dials back to reply, as Cassandra does, so this node must listen
   * before it makes calls. Default: true.
   */
  duplex?: boolean;
  /**
   * The name of this node's cluster, of 1 to 128 characters. Nodes with different cluster names
   * refuse each other. A peer that sends no name is admitted. Default: none.
   */
  cluster?: string;
  /**
   * Whether requests reject at once with `NODE_DOWN` while their peer is known to be unreachable,
   * instead of waiting for it until their deadline. A call can override this. Default: false.
   */
  failFast?: boolean;
  /**
   * Whether this node answers the `internode inspect` command, which shows its verbs, peers and
   * metrics. Default: true.
   */
  inspect?: boolean;
  /** Limits on memory, connections, peers and message sizes. */
  limits?: Limits;
  /** Timeouts for connecting, reconnecting and detecting dead connections. */
  timeouts?: Timeouts;
  /**
   * The stages that limit how many handlers run at once, by name. A number is short for
   * `{ concurrency }`. Default: none.
   */
  stages?: Readonly<Record<string, StageOptions | number>>;
  /**
   * Whether an overloaded node sheds load, by refusing as `OVERLOADED` the requests that it could
   * not answer in time. With `false`, every message waits until it runs or expires. Default: true.
   */
  shedding?: boolean;
  /**
   * The range of messaging (protocol) versions to use, within 10 (Cassandra 3.0) to 13 (Cassandra
   * 5.0). Default: 12 to 13.
   */
  acceptVersions?: Partial<VersionRange>;
  /** Turns on TLS, with these certificates and settings. Default: no encryption. */
  tls?: TlsOptions;
  /**
   * Decides whether this node may talk to a peer, for connections in both directions. Any result
   * other than `true` refuses the peer. Default: none.
   */
  authenticate?: (peer: PeerIdentity) => boolean | Promise<boolean>;
  /** Called for each write that was sent with `allowHints` and may have been lost. */
  onHint?: HintHook;
  /**
   * Whether a received message's timeout counts from when it was sent, by the sender's clock,
   * instead of from when it arrived. Set it only if the nodes' clocks are synchronised.
   * Default: false.
   */
  trustClocks?: boolean;
  /**
   * Replaces TCP, for example with an in-memory network in tests. It cannot be combined with `tls`.
   */
  transport?: Transport;
  /** Replaces the real clock and timers, for example with a virtual clock in tests. */
  clock?: Clock;
  /**
   * Replaces `Math.random`, which picks the first message id and the jitter of delays. Use a seeded
   * function to make a test repeatable.
   */
  random?: () => number;
}
