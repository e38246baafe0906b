// The `transport/` folder provides sockets: reliable, ordered byte streams between two nodes. It
// knows nothing of messages. Start with the interfaces in this file, which are all that the rest of
// the library uses. `tcp/` implements them with plain TCP, and `tls/` with TLS. Much of the code in
// both works around differences between Deno, Node and Bun.

import type { Endpoint, HostAndPort } from "../base/endpoint.ts";
import type { PeerCertificate } from "../base/peer_certificate.ts";

export type { PeerCertificate };

/**
 * A byte stream to another node, such as a TCP connection. The service has at most one read and one
 * write pending on a socket at any time.
 */
export interface Socket {
  /** This end's IP address and port. */
  readonly localAddress: Endpoint;
  /** The other end's IP address and port. */
  readonly remoteAddress: Endpoint;
  /**
   * Whether the connection uses TLS. Set this only if the transport verifies every byte as TLS
   * does, because frames on such a connection carry no payload checksum by default.
   */
  readonly encrypted?: boolean;
  /** The other end's verified TLS certificate, if it presented one. */
  readonly certificate?: PeerCertificate;
  /**
   * Finishes setting up an accepted socket, for example by running the TLS handshake. The time that
   * it takes counts against the handshake timeout. If the client disconnects without sending a
   * byte, as a TCP health check does, this resolves normally and `read` then returns `null`.
   */
  open?(): Promise<void>;
  /**
   * Reads bytes into the start of `buffer`. Resolves to their count, which may be 0, or to `null`
   * at the end of the input.
   */
  read(buffer: Uint8Array): Promise<number | null>;
  /**
   * Writes some or all of `bytes`, from its start, and resolves to the count written. The socket
   * must not use `bytes` after the promise has resolved, because the caller reuses the buffer.
   */
  write(bytes: Uint8Array): Promise<number>;
  /** Stops this socket from keeping the process alive, even while a read is pending. */
  unref?(): void;
  /** Closes the connection. It never throws, and may be called again. */
  close(): void;
}

/** A listening port, from which connections are accepted. */
export interface Listener {
  /** The port number. If port 0 was requested, this is the free port that the transport chose. */
  readonly port: number;
  /** Waits for the next inbound connection. Rejects once the listener is closed. */
  accept(): Promise<Socket>;
  /** Stops listening. Connections that were already accepted stay open. */
  close(): void;
}

/**
 * How a service reaches the network. The default is TCP, or TLS if the `tls` option is set.
 * `MemoryNetwork` in `@internode/messaging/testing` provides an in-memory transport.
 */
export interface Transport {
  /** Resolves a host name to its IP addresses, in order of preference. */
  resolve(hostname: string): Promise<string[]>;
  /** Starts to listen on an IP address and a port. */
  listen(address: HostAndPort): Promise<Listener>;
  /**
   * Connects to an IP address. `peerName` is the host as the application named it, before name
   * resolution, which TLS checks against the peer's certificate. If nothing listens on the port,
   * the error or its `cause` must have the code `"ECONNREFUSED"`.
   */
  connect(address: HostAndPort, signal: AbortSignal, peerName: string): Promise<Socket>;
}

/**
 * The error for a peer that closed the connection after the TLS handshake without sending any data,
 * probably because it rejected this node's certificate.
 */
export class OwnCertificateError extends Error {}
