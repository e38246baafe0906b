import { Buffer } from "node:buffer";
import net from "node:net";
import type { HostAndPort } from "../../base/endpoint.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { netConnect, netListen, netStream, READ_BYTES, type TcpStream } from "./tcp_stream.ts";
import { StreamAsSocket } from "./stream_as_socket.ts";
import { resolve } from "../system.ts";
import type { Listener, Socket, Transport } from "../transport.ts";

/** As on Deno, a peer's end of input does not end ours. */
const OPTIONS = { allowHalfOpen: true } as const;

/** A socket of Node's that reads into one buffer, where its stream would make one for each chunk. */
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

/** A server has no `onread` option, so the connection's handle moves to a socket that has. */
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
    // Bun makes a buffer for each chunk in any case, so its `onread` would only add a copy.
    const tcp = await netConnect(new net.Socket(OPTIONS), address, signal);
    return new StreamAsSocket(tcp).attach(tcp.stream);
  },
};
