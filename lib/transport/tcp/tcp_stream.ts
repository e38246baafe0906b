// TCP connections as the streams that `node:tls` runs over.

import { once } from "node:events";
import net from "node:net";
import type { Duplex } from "node:stream";
import type { Endpoint, HostAndPort } from "../../base/endpoint.ts";
import { systemError } from "../../base/errors.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { endpointOf, explain } from "../system.ts";

/** A TCP connection as a stream of `node:stream`. */
export interface TcpStream {
  readonly stream: Duplex;
  readonly localAddress: Endpoint;
  readonly remoteAddress: Endpoint;
  unref(): void;
  /** Stops or restarts reading, for a TLS session that does not pass a pause on. */
  hold?(held: boolean): void;
  /** Resolves once the system has all that was written, for a session that does not wait for it. */
  flushed?(): Promise<void> | undefined;
}

/** A bound port of `node:net`. */
export interface NetListener {
  readonly port: number;
  /** The next connection, paused. */
  accept(): Promise<net.Socket>;
  close(): void;
}

/** The most that one read takes from the system. */
export const READ_BYTES = 64 * 1024;

function ignore(): void {}

/** The error for a stream that has closed with no error of its own. */
export function hungUp(): Error {
  return systemError("ECONNRESET", "the peer closed the connection");
}

/** Waits for an event, and fails if the stream closes first. */
export function eventOn(stream: Duplex, event: string): Promise<void> {
  return new Promise((resolve, reject) => {
    const onClose = (): void => reject(hungUp());
    // A stream that is already destroyed may have yet to emit its error.
    stream.once(event, resolve).on("error", reject).once("close", onClose);
    if (stream.errored) reject(stream.errored);
    else if (stream.destroyed) onClose();
  });
}

/** Deno's TLS goes on reading while it is paused, with no limit, unless the handle below stops. */
function holdHandle(raw: net.Socket, held: boolean): void {
  const { _handle: handle } = raw as { _handle?: { readStart(): void; readStop(): void } };
  if (held) handle?.readStop();
  else handle?.readStart();
}

/** The TCP stream of a connected socket of `node:net`. */
export function netStream(raw: net.Socket): TcpStream {
  raw.setNoDelay(true);
  raw.setKeepAlive(true, 60_000);
  return {
    stream: raw,
    localAddress: endpointOf({ hostname: raw.localAddress!, port: raw.localPort! }),
    remoteAddress: endpointOf({ hostname: raw.remoteAddress!, port: raw.remotePort! }),
    unref: (): void => void raw.unref(),
    hold: RUNTIME === "deno" ? (held: boolean): void => holdHandle(raw, held) : undefined,
  };
}

/** Connects `raw`, or destroys it. */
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
    throw explain(`connect to ${endpointOf(address)}`, signal.aborted ? signal.reason : error);
  } finally {
    signal.removeEventListener("abort", abandon);
  }
}

/** Binds a port through `node:net`. */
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
    // Workers of `node:cluster` would otherwise share one port, and so one node's address.
    server.listen({ host: address.hostname, port: address.port, backlog: 4096, exclusive: true });
    await once(server, "listening");
  } catch (error) {
    throw explain(`listen on ${endpointOf(address)}`, error);
  }
  server.on("connection", (raw) => arrive(raw.on("error", ignore))).on("error", arrive);
  return {
    port: (server.address() as net.AddressInfo).port,
    async accept(): Promise<net.Socket> {
      while (!closed) {
        const raw = arrivals.shift();
        if (raw === undefined) await new Promise<void>((resolve) => wake = resolve);
        else if (!(raw instanceof net.Socket)) throw raw;
        // A client that was reset while it waited has no address.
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
