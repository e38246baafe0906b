// `Deno.listenTls` can neither ask for a client certificate nor swap its own, so this uses node:tls.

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
import { looksLikeTls, proxyProblem, TELLING_BYTES } from "../../wire/foreign.ts";
import type { Usage } from "./certificate.ts";
import { loadCredentials, type Loaded, type TlsCredentials } from "./credentials.ts";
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
import { guardDialled } from "./peer_chain.ts";
import { verifyPeer } from "./tls_peer.ts";
import { createServer } from "./tls_server.ts";
import { checkTlsRuntime, handshakeHint } from "./tls_runtime.ts";
import { type Listener, OwnCertificateError, type Socket, type Transport } from "../transport.ts";
import { inherentProblem, judgeChain } from "./trust.ts";

/** The `tls` option. */
export interface TlsOptions extends TlsCredentials {
  /** Whether a dialling peer must show a certificate. Default: true. */
  readonly mutual?: boolean;
  /** Whether a peer's certificate must name the host that was dialled. Default: true. */
  readonly verifyHostname?: boolean;
  /**
   * Also accept plaintext, and dial again in plaintext when a peer does not speak TLS. It is for
   * turning TLS on node by node, and gives no protection against an attacker. Default: false.
   */
  readonly optional?: boolean;
}

const CREDENTIALS = ["cert", "key", "passphrase", "ca"] as const;
const SWITCHES = ["mutual", "verifyHostname", "optional"] as const;

/** For both ends of a session. Each is explicit, so that no flag or variable can change it. */
const SESSION = {
  minVersion: "TLSv1.2",
  // An intermediate authority in `ca` is trusted without its root.
  allowPartialTrustChain: true,
  // `verifyPeer` refuses instead, before any byte passes. The runtime would discard the
  // certificates, and the cause with them.
  rejectUnauthorized: false,
} as const;

const HUNG_UP = "the peer hung up on the TLS handshake; it may not have TLS on";
const OTHER_PROTOCOL = "the peer did not answer in TLS; it may not have TLS on, or this port " +
  "may belong to another protocol, such as HTTP";

/** What a dialler is told when the peer seems to have no TLS, by the code of the handshake's error. */
const NOT_TLS: ReadonlyMap<string | undefined, string> = new Map([
  ["ECONNRESET", HUNG_UP],
  ["EPIPE", HUNG_UP],
  ["ERR_SSL_WRONG_VERSION_NUMBER", OTHER_PROTOCOL],
  ["ERR_SSL_PACKET_LENGTH_TOO_LONG", OTHER_PROTOCOL],
  ["ERR_SSL_DATA_LENGTH_TOO_LONG", OTHER_PROTOCOL],
  ["ERR_SSL_ENCRYPTED_LENGTH_TOO_LONG", OTHER_PROTOCOL],
]);

/** A TLS alert record: fatal, handshake failure. It tells a plaintext peer what it is missing. */
const TLS_ALERT = Uint8Array.of(0x15, 3, 3, 0, 2, 2, 40);

/** The dialled peer seems to have no TLS. It keeps the code of its cause. */
class NotTlsError extends Error {
  readonly code: string | undefined;

  constructor(message: string, cause: unknown) {
    super(message, { cause });
    this.code = codeOf(cause);
  }
}

/** TLS over TCP, trusting the given authorities alone. */
export class TlsTransport implements Transport {
  readonly resolve: Transport["resolve"] = resolve;
  readonly #mutual: boolean;
  readonly #verifyHostname: boolean;
  readonly #optional: boolean;
  #passphrase: string | undefined;
  #credentials: Loaded;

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

  /** Swaps the credentials of new connections. If it throws, the old ones stay in force. */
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
    // Deno's `node:net` server never accepts again once it has run out of descriptors.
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
      guardDialled(session);
      await eventOn(session, "secureConnect");
    } catch (cause) {
      session?.destroy();
      const notTls = NOT_TLS.get(codeOf(cause));
      if (notTls === undefined) throw handshakeError(cause, own, "clientAuth");
      throw new NotTlsError(notTls + note(own, "clientAuth"), cause);
    }
    await secure(socket, session, own, "clientAuth", async () => {
      const hostname = this.#verifyHostname ? peerName : undefined;
      socket.certificate = await verifyPeer(session, own.authorities, "serverAuth", hostname);
    });
  }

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
      // A server for each connection: it always has today's authorities, and resumes no old session.
      const server = createServer(own, { ...SESSION, requestCert: this.#mutual });
      server.on("secureConnection", resolve).on("tlsClientError", reject);
      // The session's own error comes first, if it has one.
      const onClose = (): unknown => setImmediate(() => reject(hungUp()));
      if (raw.destroyed) return onClose();
      server.emit("connection", raw.once("close", onClose));
    }).catch((cause) => {
      throw handshakeError(cause, own, "serverAuth");
    });
    await secure(socket, session, own, "serverAuth", async () => {
      if (this.#mutual) {
        socket.certificate = await verifyPeer(session, own.authorities, "clientAuth");
      }
    });
  }
}

/** Enough of a connection's first bytes to tell its protocol, left unread. None if it has ended. */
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
      if (start.length >= TELLING_BYTES) finish();
    };
    if (!stream.readable) return finish();
    stream.on("readable", onReadable).on("end", finish).on("close", finish);
  });
}

/** Lets `socket` use the session if `verify` returns. `usage` is that of this node's certificate. */
async function secure(
  socket: StreamAsSocket,
  session: tls.TLSSocket,
  own: Loaded,
  usage: Usage,
  verify: () => Promise<void>,
): Promise<void> {
  // `attach` finds out if it fails in the meantime.
  session.on("error", () => {});
  try {
    await verify();
  } catch (cause) {
    session.destroy();
    throw handshakeError(cause, own, usage);
  }
  socket.encrypted = true;
  // A peer judges our certificate after our side of the handshake has ended, and then just leaves.
  const problem = usage === "serverAuth" ? ownProblem(own, usage) : await diallerProblem(own);
  if (problem !== undefined) {
    socket.explainSilence = (cause): Error =>
      new OwnCertificateError(
        "the peer closed the connection after the TLS handshake, as it does when it refuses a " +
          `certificate; on this node, ${problem}`,
        cause === null ? undefined : { cause },
      );
  }
  socket.attach(session);
}

function ownProblem({ chain, authorities }: Loaded, usage: Usage): string | undefined {
  return chain.length === 0 ? undefined : inherentProblem(chain, authorities, usage);
}

/** The likely reason for a refusal, since a peer usually trusts the authorities that we do. */
async function diallerProblem({ chain, authorities }: Loaded): Promise<string | undefined> {
  if (chain.length === 0) {
    return "there is no tls.cert, which a peer needs unless it has mutual: false";
  }
  return (await judgeChain(chain, authorities, "clientAuth")).problem;
}

function note(own: Loaded, usage: Usage): string {
  const problem = ownProblem(own, usage);
  return problem === undefined ? "" : `; on this node, ${problem}`;
}

function handshakeError(cause: unknown, own: Loaded, usage: Usage): Error {
  const hints = handshakeHint(codeOf(cause)) + note(own, usage);
  return wrapError(`the TLS handshake failed: ${messageOf(cause)}${hints}`, cause);
}
