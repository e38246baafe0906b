// The `tls/` folder implements the `Transport` interface with TLS, which is mutual by default.
// Start with `TlsTransport` below. `credentials.ts` loads this node's certificate and key. After
// each handshake, `tls_peer.ts` verifies the peer, using the chain validation in `trust.ts`.
// `tls_runtime.ts` lists what each runtime does not support, and the other files parse certificates
// or work around a runtime. In this folder a "session" is a `TLSSocket`, and an "authority" is a
// certificate authority (CA).
//
// All three runtimes use `node:tls`. Deno's own `Deno.listenTls` can neither request a client
// certificate nor replace its certificate while it is listening.

import { Buffer } from "node:buffer";
import net from "node:net";
import type { Duplex } from "node:stream";
import tls from "node:tls";
import { checkKeys, checkOptional } from "../../base/check.ts";
import { type HostAndPort, isIp } from "../../base/endpoint.ts";
import { codeOf, wrapError } from "../../base/errors.ts";
import { setImmediate } from "../../base/real_time.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { messageOf } from "../../base/text.ts";
import { looksLikeTls, PROTOCOL_PREFIX_BYTES, proxyProblem } from "../../wire/foreign.ts";
import type { Usage } from "./certificate.ts";
import { loadCredentials, type LoadedCredentials, type TlsCredentials } from "./credentials.ts";
import {
  eventOn,
  hungUp,
  netConnect,
  netListen,
  netStream,
  type TcpStream,
} from "../tcp/tcp_stream.ts";
import { StreamAsSocket } from "../tcp/stream_as_socket.ts";
import { SocketAsStream } from "../tcp/socket_as_stream.ts";
import { resolve } from "../system.ts";
import { tcpTransport } from "../tcp/tcp.ts";
import { disableGetPeerCertificate } from "./peer_chain.ts";
import { verifyPeer } from "./tls_peer.ts";
import { createServer } from "./tls_server.ts";
import { checkTlsRuntime, handshakeHint } from "./tls_runtime.ts";
import { type Listener, OwnCertificateError, type Socket, type Transport } from "../transport.ts";
import { inherentProblem, validateChain } from "./trust.ts";

/** The value of a service's `tls` option: its credentials, and how strictly it checks peers. */
export interface TlsOptions extends TlsCredentials {
  /** Whether a peer that connects to this node must present a certificate. Default: true. */
  readonly mutual?: boolean;
  /** Whether a peer's certificate must name the host that was dialled. Default: true. */
  readonly verifyHostname?: boolean;
  /**
   * Whether to accept plaintext connections too, and to reconnect in plaintext when a peer does not
   * speak TLS. Use it to turn TLS on in a live cluster, one node at a time. While it is set, an
   * attacker can force plaintext. Default: false.
   */
  readonly optional?: boolean;
}

const CREDENTIALS = ["cert", "key", "passphrase", "ca"] as const;
const SWITCHES = ["mutual", "verifyHostname", "optional"] as const;

/**
 * The `node:tls` options for both dialled and accepted sessions. Each is set explicitly, so that no
 * command-line flag or environment variable can change it.
 */
const SESSION = {
  minVersion: "TLSv1.2",
  // Trust an intermediate authority that is in `ca`, even if its root is not.
  allowPartialTrustChain: true,
  // Untrusted peers are still rejected, by `verifyPeer`, before any application data passes. If the
  // runtime rejected them itself, it would discard their certificates, and the error could not say
  // what was wrong with them.
  rejectUnauthorized: false,
} as const;

const HUNG_UP = "the peer hung up on the TLS handshake; it may not have TLS on";
const OTHER_PROTOCOL = "the peer did not answer in TLS; it may not have TLS on, or this port " +
  "may belong to another protocol, such as HTTP";

/**
 * The handshake error codes that suggest that the dialled peer has no TLS, and the message for
 * each.
 */
const NOT_TLS: ReadonlyMap<string | undefined, string> = new Map([
  ["ECONNRESET", HUNG_UP],
  ["EPIPE", HUNG_UP],
  ["ERR_SSL_WRONG_VERSION_NUMBER", OTHER_PROTOCOL],
  ["ERR_SSL_PACKET_LENGTH_TOO_LONG", OTHER_PROTOCOL],
  ["ERR_SSL_DATA_LENGTH_TOO_LONG", OTHER_PROTOCOL],
  ["ERR_SSL_ENCRYPTED_LENGTH_TOO_LONG", OTHER_PROTOCOL],
]);

/**
 * A TLS record with the fatal alert "handshake failure". It is sent to a peer that connects in
 * plaintext, so that the peer can report that this node requires TLS.
 */
const TLS_ALERT = Uint8Array.of(0x15, 3, 3, 0, 2, 2, 40);

/**
 * The error for a dialled peer that appears not to speak TLS. It has the same `code` as its cause.
 */
class NotTlsError extends Error {
  readonly code: string | undefined;

  constructor(message: string, cause: unknown) {
    super(message, { cause });
    this.code = codeOf(cause);
  }
}

/** TLS over TCP. It trusts only the authorities in `ca`, and never the system's. */
export class TlsTransport implements Transport {
  readonly resolve: Transport["resolve"] = resolve;
  readonly #mutual: boolean;
  readonly #verifyHostname: boolean;
  readonly #optional: boolean;
  #passphrase: string | undefined;
  #credentials: LoadedCredentials;

  constructor(options: TlsOptions) {
    checkKeys("tls", options, [...CREDENTIALS, ...SWITCHES]);
    for (const key of SWITCHES) checkOptional(`tls.${key}`, options[key], "boolean");
    checkTlsRuntime();
    this.#mutual = options.mutual ?? true;
    this.#verifyHostname = options.verifyHostname ?? true;
    this.#optional = options.optional ?? false;
    this.#passphrase = options.passphrase;
    this.#credentials = loadCredentials(options);
  }

  /** Replaces the credentials for future connections. If it throws, the old ones stay in use. */
  reload(changes: Partial<TlsCredentials>): void {
    checkKeys("The credentials", changes, CREDENTIALS);
    const { pem } = this.#credentials;
    const { cert = pem.cert, key = pem.key, passphrase = this.#passphrase } = changes;
    this.#credentials = loadCredentials({ cert, key, passphrase, ca: changes.ca ?? pem.ca });
    this.#passphrase = passphrase;
  }

  async listen(address: HostAndPort): Promise<Listener> {
    if (this.#credentials.chain.length === 0) {
      throw new TypeError(
        "Cannot listen without tls.cert and tls.key; with tls.ca alone a service can only dial",
      );
    }
    // On Deno, a `node:net` server never accepts again once the process has run out of file
    // descriptors. So listen with Deno's own API, and adapt each socket to the stream that TLS
    // needs.
    if (RUNTIME === "deno") {
      const listener = await tcpTransport.listen(address);
      return {
        ...listener,
        accept: async () => this.#accepted(new SocketAsStream(await listener.accept())),
      };
    }
    const listener = await netListen(address);
    return { ...listener, accept: async () => this.#accepted(netStream(await listener.accept())) };
  }

  async connect(address: HostAndPort, signal: AbortSignal, peerName: string): Promise<Socket> {
    const tcp = await netConnect(new net.Socket(), address, signal);
    const socket = new StreamAsSocket(tcp);
    const abandon = (): void => socket.close();
    signal.addEventListener("abort", abandon);
    try {
      signal.throwIfAborted();
      await this.#dial(socket, tcp.stream, peerName);
      signal.throwIfAborted();
      return socket;
    } catch (error) {
      abandon();
      signal.throwIfAborted();
      if (!(error instanceof NotTlsError && this.#optional)) throw error;
      return await tcpTransport.connect(address, signal, peerName);
    } finally {
      signal.removeEventListener("abort", abandon);
    }
  }

  async #dial(socket: StreamAsSocket, raw: Duplex, peerName: string): Promise<void> {
    const own = this.#credentials;
    let session: tls.TLSSocket | undefined;
    try {
      session = tls.connect({
        ...own.pem,
        ...SESSION,
        socket: raw,
        host: peerName,
        servername: isIp(peerName) ? undefined : peerName,
        checkServerIdentity: () => undefined,
      });
      disableGetPeerCertificate(session);
      await eventOn(session, "secureConnect");
    } catch (cause) {
      session?.destroy();
      const notTls = NOT_TLS.get(codeOf(cause));
      if (notTls === undefined) throw handshakeError(cause, own, "clientAuth");
      throw new NotTlsError(notTls + ownProblemSuffix(own, "clientAuth"), cause);
    }
    await verifyAndAttach(socket, session, own, "clientAuth", async () => {
      const hostname = this.#verifyHostname ? peerName : undefined;
      socket.certificate = await verifyPeer(session, own.authorities, "serverAuth", hostname);
    });
  }

  /**
   * Wraps an accepted connection. Its `open` method looks at the first bytes, and then runs the TLS
   * handshake, or allows plaintext if `optional` is set, or refuses the connection.
   */
  #accepted(tcp: TcpStream): Socket {
    const socket = new StreamAsSocket(tcp);
    socket.open = async (): Promise<void> => {
      const start = await peek(tcp.stream);
      if (start.length === 0) return socket.close();
      if (looksLikeTls(start)) return await this.#serve(socket, tcp.stream);
      const proxied = proxyProblem(start);
      if (proxied !== undefined) throw new Error(proxied);
      socket.attach(tcp.stream, { borrowed: RUNTIME === "deno" });
      if (this.#optional) return;
      await socket.write(TLS_ALERT).catch(() => {});
      throw new Error("the peer did not use TLS, which this node requires");
    };
    return socket;
  }

  async #serve(socket: StreamAsSocket, raw: Duplex): Promise<void> {
    const own = this.#credentials;
    const session = await new Promise<tls.TLSSocket>((resolve, reject) => {
      // Each connection gets a new server. The server therefore always has the current credentials,
      // and a peer cannot resume a session that was verified against older ones.
      const server = createServer(own, { ...SESSION, requestCert: this.#mutual });
      server.on("secureConnection", resolve).on("tlsClientError", reject);
      // Wait one event-loop iteration, so that a more specific TLS error is reported if there is
      // one.
      const onClose = (): unknown => setImmediate(() => reject(hungUp()));
      if (raw.destroyed) return onClose();
      server.emit("connection", raw.once("close", onClose));
    }).catch((cause) => {
      throw handshakeError(cause, own, "serverAuth");
    });
    await verifyAndAttach(socket, session, own, "serverAuth", async () => {
      if (this.#mutual) {
        socket.certificate = await verifyPeer(session, own.authorities, "clientAuth");
      }
    });
  }
}

/**
 * Returns enough of a connection's first bytes to identify its protocol, and puts them back to be
 * read again. If the connection ends first, it returns the bytes that did arrive, which may be
 * none.
 */
function peek(stream: Duplex): Promise<Uint8Array> {
  return new Promise((resolve) => {
    let start = Buffer.alloc(0);
    const finish = (): void => {
      stream.off("readable", onReadable).off("end", finish).off("close", finish);
      if (start.length > 0 && stream.readable) stream.unshift(start);
      resolve(start);
    };
    const onReadable = (): void => {
      for (let chunk; (chunk = stream.read()) !== null;) start = Buffer.concat([start, chunk]);
      if (start.length >= PROTOCOL_PREFIX_BYTES) finish();
    };
    if (!stream.readable) return finish();
    stream.on("readable", onReadable).on("end", finish).on("close", finish);
  });
}

/**
 * Runs `verify` on a session that has completed its handshake, and attaches the session to `socket`
 * unless `verify` throws. `usage` is the role in which this node presented its own certificate.
 */
async function verifyAndAttach(
  socket: StreamAsSocket,
  session: tls.TLSSocket,
  own: LoadedCredentials,
  usage: Usage,
  verify: () => Promise<void>,
): Promise<void> {
  // An error during verification must not be unhandled. `attach` later sees that the session
  // failed.
  session.on("error", () => {});
  try {
    await verify();
  } catch (cause) {
    session.destroy();
    throw handshakeError(cause, own, usage);
  }
  socket.encrypted = true;
  // The peer verifies this node's certificate after this side of the handshake has finished, and
  // closes the connection without an explanation if it rejects the certificate. So check the
  // certificate here too, and keep any problem as the likely explanation for such a close.
  const problem = usage === "serverAuth" ? ownProblem(own, usage) : await diallerProblem(own);
  if (problem !== undefined) {
    socket.explainEarlyClose = (cause): Error =>
      new OwnCertificateError(
        "the peer closed the connection after the TLS handshake, as it does when it refuses a " +
          `certificate; on this node, ${problem}`,
        cause === null ? undefined : { cause },
      );
  }
  socket.attach(session);
}

/** Returns a defect of this node's own certificates for which every peer would reject them. */
function ownProblem({ chain, authorities }: LoadedCredentials, usage: Usage): string | undefined {
  return chain.length === 0 ? undefined : inherentProblem(chain, authorities, usage);
}

/**
 * Returns the likely reason why an acceptor would reject this node's certificate, if there is one.
 * It assumes that the acceptor trusts the same authorities as this node, as is usual in a cluster.
 */
async function diallerProblem(
  { chain, authorities }: LoadedCredentials,
): Promise<string | undefined> {
  if (chain.length === 0) {
    return "there is no tls.cert, which a peer needs unless it has mutual: false";
  }
  return (await validateChain(chain, authorities, "clientAuth")).problem;
}

function ownProblemSuffix(own: LoadedCredentials, usage: Usage): string {
  const problem = ownProblem(own, usage);
  return problem === undefined ? "" : `; on this node, ${problem}`;
}

function handshakeError(cause: unknown, own: LoadedCredentials, usage: Usage): Error {
  const hints = handshakeHint(codeOf(cause)) + ownProblemSuffix(own, usage);
  return wrapError(`the TLS handshake failed: ${messageOf(cause)}${hints}`, cause);
}
