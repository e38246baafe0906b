// Connecting and listening through `node:net`, whose connections are Node streams. The TLS
// transport needs such streams on every runtime, and the plain TCP transport uses them on Node and
// Bun.

import { once } from "node:events";
import net from "node:net";
import type { Duplex } from "node:stream";
import type { Endpoint, HostAndPort } from "../../base/endpoint.ts";
import { systemError } from "../../base/errors.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { endpointOf, toSystemError } from "../system.ts";

/** A TCP connection as a Node stream, with the extra controls that TLS on Deno needs. */
export interface TcpStream {
  readonly stream: Duplex;
  readonly localAddress: Endpoint;
  readonly remoteAddress: Endpoint;
  unref(): void;
  /**
   * Pauses or resumes reading from the network. It is present only on Deno, where pausing a TLS
   * session (a `TLSSocket`) does not pause the TCP stream below it.
   */
  setReadPaused?(paused: boolean): void;
  /**
   * Resolves once the operating system has accepted all written bytes, or returns `undefined` if it
   * already has. Only `SocketAsStream` supplies this method, and that class is used only for the
   * connections that the TLS transport accepts on Deno. On those connections, the TLS session
   * reports a write as done before its bytes reach the socket, so `StreamAsSocket.write` also
   * awaits this method in order to get backpressure.
   */
  flushed?(): Promise<void> | undefined;
}

/** A listening port of `node:net`. */
export interface NetListener {
  readonly port: number;
  /** Waits for the next inbound connection, which is returned with reading paused. */
  accept(): Promise<net.Socket>;
  close(): void;
}

/** The size of a socket's read buffer, and so the most bytes that one read system call returns. */
export const READ_BYTES = 64 * 1024;

function ignore(): void {}

/** Creates the error for a stream that closed unexpectedly without reporting an error itself. */
export function hungUp(): Error {
  return systemError("ECONNRESET", "the peer closed the connection");
}

/** Waits for `event` on a stream. Rejects if the stream fails or closes first. */
export function eventOn(stream: Duplex, event: string): Promise<void> {
  return new Promise((resolve, reject) => {
    const onClose = (): void => reject(hungUp());
    // The error listener is always attached, even if the stream has already failed: a destroyed
    // stream may still emit its error later, and an `error` event with no listener would crash the
    // process.
    stream.once(event, resolve).on("error", reject).once("close", onClose);
    if (stream.errored) reject(stream.errored);
    else if (stream.destroyed) onClose();
  });
}

/**
 * Pauses or resumes reading on a socket's private handle. On Deno, a paused TLS session keeps
 * reading from the network and buffers without limit, so backpressure has to be applied below it.
 */
function setHandlePaused(raw: net.Socket, paused: boolean): void {
  const { _handle: handle } = raw as { _handle?: { readStart(): void; readStop(): void } };
  if (paused) handle?.readStop();
  else handle?.readStart();
}

/**
 * Wraps a connected `node:net` socket. Turns off Nagle's algorithm, and turns on TCP keep-alive.
 */
export function netStream(raw: net.Socket): TcpStream {
  raw.setNoDelay(true);
  raw.setKeepAlive(true, 60_000);
  return {
    stream: raw,
    localAddress: endpointOf({ hostname: raw.localAddress!, port: raw.localPort! }),
    remoteAddress: endpointOf({ hostname: raw.remoteAddress!, port: raw.remotePort! }),
    unref: (): void => void raw.unref(),
    setReadPaused: RUNTIME === "deno"
      ? (paused: boolean): void => setHandlePaused(raw, paused)
      : undefined,
  };
}

/** Connects `raw` to `address`. If that fails or `signal` aborts, destroys `raw` and throws. */
export async function netConnect(
  raw: net.Socket,
  address: HostAndPort,
  signal: AbortSignal,
): Promise<TcpStream> {
  const abandon = (): void => void raw.destroy();
  signal.addEventListener("abort", abandon);
  try {
    signal.throwIfAborted();
    await eventOn(raw.connect(address.port, address.hostname), "connect");
    if (raw.remoteAddress === undefined) {
      throw systemError("ECONNRESET", "the peer reset the connection");
    }
    return netStream(raw);
  } catch (error) {
    abandon();
    throw toSystemError(
      `connect to ${endpointOf(address)}`,
      signal.aborted ? signal.reason : error,
    );
  } finally {
    signal.removeEventListener("abort", abandon);
  }
}

/** Starts to listen on a port through `node:net`. */
export async function netListen(
  address: HostAndPort,
  options: net.ServerOpts = {},
): Promise<NetListener> {
  const server = net.createServer({ ...options, pauseOnConnect: true });
  const arrivals: (net.Socket | Error)[] = [];
  let closed = false;
  let wake = ignore;
  const arrive = (arrival: net.Socket | Error): void => {
    arrivals.push(arrival);
    wake();
  };
  try {
    // Without `exclusive`, the workers of `node:cluster` would share one port, and several services
    // would then answer for one node's address.
    server.listen({ host: address.hostname, port: address.port, backlog: 4096, exclusive: true });
    await once(server, "listening");
  } catch (error) {
    throw toSystemError(`listen on ${endpointOf(address)}`, error);
  }
  server.on("connection", (raw) => arrive(raw.on("error", ignore))).on("error", arrive);
  return {
    port: (server.address() as net.AddressInfo).port,
    async accept(): Promise<net.Socket> {
      while (!closed) {
        const raw = arrivals.shift();
        if (raw === undefined) await new Promise<void>((resolve) => wake = resolve);
        else if (!(raw instanceof net.Socket)) throw raw;
        // A client that reset its connection while waiting here has no address, and is skipped.
        else if (!raw.destroyed && raw.remoteAddress && raw.localAddress) return raw;
        else raw.destroy();
      }
      throw new Error("the listener is closed");
    },
    close(): void {
      closed = true;
      server.close();
      for (const raw of arrivals.splice(0)) if (raw instanceof net.Socket) raw.destroy();
      wake();
    },
  };
}
