import type { Endpoint, HostAndPort } from "../../base/endpoint.ts";
import { endpointOf, resolve, toSystemError } from "../system.ts";
import type { Listener, Socket, Transport } from "../transport.ts";

class TcpSocket implements Socket {
  readonly localAddress: Endpoint;
  readonly remoteAddress: Endpoint;
  readonly #conn: Deno.TcpConn;

  constructor(conn: Deno.TcpConn) {
    this.#conn = conn;
    this.localAddress = endpointOf(conn.localAddr);
    this.remoteAddress = endpointOf(conn.remoteAddr);
    try {
      conn.setNoDelay(true);
      conn.setKeepAlive(true);
    } catch {
      // Setting an option fails if the peer has already reset the connection. The first read will
      // report that.
    }
  }

  read(buffer: Uint8Array): Promise<number | null> {
    return this.#conn.read(buffer);
  }

  write(bytes: Uint8Array): Promise<number> {
    return this.#conn.write(bytes);
  }

  unref(): void {
    this.#conn.unref();
  }

  close(): void {
    try {
      this.#conn.close();
    } catch {
      // Deno throws if the connection is already closed, but `Socket.close` must never throw.
    }
  }
}

async function accept(listener: Deno.TcpListener): Promise<Socket> {
  while (true) {
    try {
      return new TcpSocket(await listener.accept());
    } catch (error) {
      // Deno's `accept` throws if a client reset its connection while waiting in the backlog. The
      // listener still works, so skip that client.
      if (!/^(NotConnected|ConnectionAborted|ConnectionReset)$/.test((error as Error).name)) {
        throw error;
      }
    }
  }
}

/** Plain TCP, through `Deno.listen` and `Deno.connect`. */
export const denoTcp: Transport = {
  resolve,

  listen(address: HostAndPort): Promise<Listener> {
    try {
      const listener = Deno.listen({ ...address, tcpBacklog: 4096 });
      return Promise.resolve({
        port: listener.addr.port,
        accept: (): Promise<Socket> => accept(listener),
        close: (): void => listener.close(),
      });
    } catch (error) {
      return Promise.reject(toSystemError(`listen on ${endpointOf(address)}`, error));
    }
  },

  async connect(address: HostAndPort, signal: AbortSignal): Promise<Socket> {
    try {
      return new TcpSocket(await Deno.connect({ ...address, signal }));
    } catch (error) {
      throw toSystemError(`connect to ${endpointOf(address)}`, error);
    }
  },
};
