import { Buffer } from "node:buffer";
import net from "node:net";
import type { HostAndPort } from "../../base/endpoint.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { netConnect, netListen, netStream, READ_BYTES, type TcpStream } from "./tcp_stream.ts";
import { StreamAsSocket } from "./stream_as_socket.ts";
import { resolve } from "../system.ts";
import type { Listener, Socket, Transport } from "../transport.ts";

/**
 * By default, `node:net` closes the writing side when the peer closes its own. `allowHalfOpen`
 * keeps the writing side open, which is how Deno's sockets behave.
 */
const OPTIONS = { allowHalfOpen: true } as const;

/**
 * A Node socket that reads into one reused buffer, through the `onread` option. Without that
 * option, Node allocates a new buffer for every chunk that arrives.
 */
class ReusingSocket {
  readonly raw: net.Socket;
  #socket: StreamAsSocket | undefined;

  constructor(handle?: unknown) {
    const buffer = Buffer.allocUnsafeSlow(READ_BYTES);
    const callback = (count: number): boolean => this.#socket!.lend(buffer.subarray(0, count));
    const options = { ...OPTIONS, handle, onread: { buffer, callback } };
    this.raw = new net.Socket(options).pause();
  }

  start(tcp: TcpStream): Socket {
    return this.#socket = new StreamAsSocket(tcp).attach(this.raw, { lent: true });
  }
}

/**
 * Wraps an accepted connection as a `Socket`. Node's server has no `onread` option, so on Node this
 * moves the connection's private handle to a new `ReusingSocket`. On Bun, or if the handle lacks
 * the method that `onread` needs, the accepted socket is read as an ordinary stream.
 */
function adopt(accepted: net.Socket): Socket {
  const tcp = netStream(accepted);
  const owner = accepted as { _handle?: { useUserBuffer?: unknown } | null };
  const handle = owner._handle;
  if (RUNTIME !== "node" || typeof handle?.useUserBuffer !== "function") {
    return new StreamAsSocket(tcp).attach(accepted);
  }
  owner._handle = null;
  accepted.destroy();
  const reusing = new ReusingSocket(handle);
  const { raw } = reusing;
  return reusing.start({ ...tcp, stream: raw, unref: (): void => void raw.unref() });
}

/** Plain TCP, through `node:net`. */
export const nodeTcp: Transport = {
  resolve,

  async listen(address: HostAndPort): Promise<Listener> {
    const listener = await netListen(address, OPTIONS);
    return { ...listener, accept: async (): Promise<Socket> => adopt(await listener.accept()) };
  },

  async connect(address: HostAndPort, signal: AbortSignal): Promise<Socket> {
    if (RUNTIME === "node") {
      const reusing = new ReusingSocket();
      return reusing.start(await netConnect(reusing.raw, address, signal));
    }
    // Bun allocates a buffer for every chunk even with `onread`, so that option would only add a
    // copy.
    const tcp = await netConnect(new net.Socket(OPTIONS), address, signal);
    return new StreamAsSocket(tcp).attach(tcp.stream);
  },
};
