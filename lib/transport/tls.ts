// `Deno.listenTls` can neither ask for a client certificate nor swap its own, so this uses node:tls.

import { once } from "node:events";
import net from "node:net";
import { setImmediate } from "node:timers";
import tls from "node:tls";
import { checkKeys, checkOptional } from "../base/check.ts";
import { canonicalHost, type HostAndPort, isIp } from "../base/endpoint.ts";
import { messageOf } from "../base/text.ts";
import { looksLikeTls } from "../wire/handshake_messages.ts";
import { loadCredentials, ownDateProblem, type TlsCredentials } from "./credentials.ts";
import { NodeSocket } from "./node_socket.ts";
import { endpointOf, explain, resolve } from "./system.ts";
import type { Listener, PeerCertificate, Socket, Transport } from "./transport.ts";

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

/** The errors of a TLS handshake with a peer that hangs up on it or answers in plaintext. */
const NOT_TLS = /ECONNRESET|EPIPE|closed the connection/;

/** Deno gives an expired certificate the same code as one from an unknown authority. */
const UNTRUSTED = /^(UNABLE_TO_|SELF_SIGNED|DEPTH_ZERO|CERT_)/;

type NodeError = Error & { code?: string };

/** A TLS alert record: fatal, handshake failure. It tells a plaintext peer what it is missing. */
const TLS_ALERT = Uint8Array.of(0x15, 3, 3, 0, 2, 2, 40);

function ignore(): void {}

/** Waits for an event, and fails if the socket closes first. */
function eventOn(socket: net.Socket, event: string): Promise<void> {
  return new Promise((resolve, reject) => {
    socket.once(event, resolve);
    socket.on("error", reject);
    socket.once("close", () => reject(new Error("the peer closed the connection")));
  });
}

function certificateOf(session: tls.TLSSocket): PeerCertificate | undefined {
  const found = session.getPeerCertificate();
  if (found?.raw === undefined) return undefined;
  // A name that holds a comma or a quote is written as a JSON string.
  const entries = [
    ...(found.subjectaltname ?? "").matchAll(/(?:^|, )([^:]+):("(?:[^"\\]|\\.)*"|[^,]*)/g),
  ];
  const names = (kind: string): string[] =>
    entries.filter((entry) => entry[1] === kind)
      .map(([, , name]) => name.startsWith('"') ? JSON.parse(name) : name);
  return {
    commonName: [found.subject?.CN].flat()[0],
    dnsNames: names("DNS"),
    ipAddresses: names("IP Address").map(canonicalHost),
    uris: names("URI"),
    fingerprint256: found.fingerprint256,
    raw: new Uint8Array(found.raw),
  };
}

function secured(socket: NodeSocket, session: tls.TLSSocket): NodeSocket {
  socket.encrypted = true;
  socket.certificate = certificateOf(session);
  return socket.attach(session);
}

/** TLS over TCP, trusting the given authorities alone. */
export class TlsTransport implements Transport {
  readonly resolve = resolve;
  readonly #options: TlsOptions;
  #credentials: TlsCredentials;

  constructor(options: TlsOptions) {
    const switches = ["mutual", "verifyHostname", "optional"] as const;
    checkKeys("tls", options, ["cert", "key", "ca", ...switches]);
    for (const key of switches) checkOptional(`tls.${key}`, options[key], "boolean");
    this.#options = { ...options };
    this.#credentials = loadCredentials(options);
  }

  /** Swaps the credentials of new connections. If it throws, the old ones stay in force. */
  reload(changes: Partial<TlsCredentials>): void {
    checkKeys("The credentials", changes, ["cert", "key", "ca"]);
    const { cert = this.#credentials.cert, key = this.#credentials.key } = changes;
    this.#credentials = loadCredentials({ cert, key, ca: changes.ca ?? this.#credentials.ca });
  }

  async listen(address: HostAndPort): Promise<Listener> {
    const server = net.createServer({ pauseOnConnect: true });
    const arrivals: (net.Socket | Error)[] = [];
    let wake = ignore;
    const arrive = (arrival: net.Socket | Error): void => {
      arrivals.push(arrival);
      wake();
    };
    try {
      server.listen({ host: address.hostname, port: address.port, backlog: 4096 });
      await once(server, "listening");
    } catch (error) {
      throw explain(`listen on ${endpointOf(address)}`, error);
    }
    server.on("connection", (raw) => arrive(raw.on("error", ignore))).on("error", arrive);
    return {
      port: (server.address() as net.AddressInfo).port,
      accept: async (): Promise<Socket> => {
        while (true) {
          if (arrivals.length === 0) await new Promise<void>((resolve) => wake = resolve);
          const raw = arrivals.shift()!;
          if (raw instanceof Error) throw raw;
          if (raw.remoteAddress !== undefined) return this.#accepted(raw);
          raw.destroy();
        }
      },
      close(): void {
        server.close();
        for (const raw of arrivals.splice(0)) if (!(raw instanceof Error)) raw.destroy();
        arrive(new Error("the listener is closed"));
      },
    };
  }

  async connect(address: HostAndPort, signal: AbortSignal, peerName: string): Promise<Socket> {
    try {
      return await this.#dial(address, signal, peerName);
    } catch (error) {
      if (!(error instanceof NotTlsError && this.#options.optional)) throw error;
      return await this.#dial(address, signal, undefined);
    }
  }

  /** Dials in plaintext if there is no `peerName`. */
  async #dial(address: HostAndPort, signal: AbortSignal, peerName?: string): Promise<Socket> {
    signal.throwIfAborted();
    const raw = new net.Socket();
    const abandon = (): void => void raw.destroy();
    signal.addEventListener("abort", abandon);
    let socket: NodeSocket | undefined;
    try {
      await eventOn(raw.connect(address.port, address.hostname), "connect");
      socket = new NodeSocket(raw);
      if (peerName === undefined) return socket.attach(raw);
      const session = tls.connect({
        ...this.#credentials,
        socket: raw,
        host: peerName,
        servername: isIp(peerName) ? undefined : peerName,
        // Explicit, so that no environment variable can turn it off.
        rejectUnauthorized: true,
        checkServerIdentity: (_, certificate) =>
          this.#options.verifyHostname === false
            ? undefined
            : tls.checkServerIdentity(peerName, certificate),
      });
      await eventOn(session, "secureConnect");
      return secured(socket, session);
    } catch (error) {
      abandon();
      if (socket === undefined) throw explain(`connect to ${endpointOf(address)}`, error);
      const { code, message } = error as NodeError;
      if (!NOT_TLS.test(`${code} ${message}`)) throw handshakeError(error, this.#credentials);
      throw new NotTlsError("the peer hung up on the TLS handshake; it may not have TLS on", {
        cause: error,
      });
    } finally {
      signal.removeEventListener("abort", abandon);
    }
  }

  #accepted(raw: net.Socket): Socket {
    const socket = new NodeSocket(raw);
    socket.open = async (): Promise<void> => {
      await eventOn(raw, "readable");
      const first: Uint8Array | null = raw.read();
      if (first === null) throw new Error("the peer closed the connection");
      raw.unshift(first);
      if (looksLikeTls(first)) return await this.#serve(socket, raw);
      socket.attach(raw);
      if (this.#options.optional) return;
      await socket.write(TLS_ALERT);
      throw new Error("the peer did not use TLS, which this node requires");
    };
    return socket;
  }

  async #serve(socket: NodeSocket, raw: net.Socket): Promise<void> {
    const mutual = this.#options.mutual ?? true;
    // A server for each connection: it always has today's authorities, and resumes no old session.
    const server = tls.createServer({
      ...this.#credentials,
      requestCert: mutual,
      rejectUnauthorized: mutual,
    });
    const session = await new Promise<tls.TLSSocket>((resolve, reject) => {
      server.on("secureConnection", resolve).on(
        "tlsClientError",
        (error, { authorizationError }) => {
          // The error for a refused certificate says only that the socket was closed.
          reject(authorizationError ? Object.assign(error, { code: authorizationError }) : error);
        },
      );
      raw.once(
        "close",
        () => setImmediate(() => reject(new Error("the peer closed the connection"))),
      );
      server.emit("connection", raw);
    }).catch((error) => {
      throw handshakeError(error, this.#credentials);
    });
    secured(socket, session);
    if (mutual && !(session.authorized && socket.certificate)) {
      throw new Error("the peer showed no certificate from an authority in tls.ca");
    }
  }
}

class NotTlsError extends Error {}

function handshakeError(cause: unknown, own: TlsCredentials): Error {
  const { code = "" } = cause as NodeError;
  const detail = UNTRUSTED.test(code)
    ? `the peer's certificate has expired, or no authority in tls.ca signed it (${code})`
    : messageOf(cause);
  const problem = ownDateProblem(own);
  const note = problem === undefined ? "" : `; on this node, ${problem}`;
  return new Error(`the TLS handshake failed: ${detail}${note}`, { cause });
}
