import type { Endpoint, HostAndPort } from "../base/endpoint.ts";
import type { PeerCertificate } from "../base/peer_certificate.ts";

export type { PeerCertificate };

/** One connection. The service runs at most one read and one write on it at a time. */
export interface Socket {
  /** This end's IP address and port. */
  readonly localAddress: Endpoint;
  /** The other end's IP address and port. */
  readonly remoteAddress: Endpoint;
  /** Whether the connection uses TLS. */
  readonly encrypted?: boolean;
  /** The other end's certificate, if it showed one. */
  readonly certificate?: PeerCertificate;
  /**
   * Finishes setting up an accepted socket. It runs under the handshake's deadline. If the client
   * leaves without having sent a byte, as a health check does, it resolves and `read` gives `null`.
   */
  open?(): Promise<void>;
  /** Fills the start of `buffer` and returns the count, which may be 0; `null` at the end. */
  read(buffer: Uint8Array): Promise<number | null>;
  /** Takes the start of `bytes` and returns the count. It must not use `bytes` after that. */
  write(bytes: Uint8Array): Promise<number>;
  /** From now on, a pending read does not hold the process open. */
  unref?(): void;
  /** Closes the connection. It never throws, and may be called again. */
  close(): void;
}

/** A bound port. */
export interface Listener {
  /** The port, which the transport picks if 0 was asked for. */
  readonly port: number;
  /** The next connection. It rejects once the listener is closed. */
  accept(): Promise<Socket>;
  /** Frees the port. */
  close(): void;
}

/** How a service reaches the network. `./testing` has one that lives in memory. */
export interface Transport {
  /** The IP addresses of a host name, best first. */
  resolve(hostname: string): Promise<string[]>;
  /** Binds an IP address and a port. */
  listen(address: HostAndPort): Promise<Listener>;
  /**
   * Dials an IP address. `peerName` is the host that the caller asked for, for TLS to verify. If
   * nothing listens on the port, the error or its `cause` has the code `"ECONNREFUSED"`.
   */
  connect(address: HostAndPort, signal: AbortSignal, peerName: string): Promise<Socket>;
}

/** A peer left without a word, and this node's own certificate is the likely reason. */
export class OwnCertificateError extends Error {}
