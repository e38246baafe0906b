import { type Endpoint, isDialable, joinEndpoint, splitEndpoint } from "../base/endpoint.ts";
import { addressesOf } from "../node/local_node.ts";
import type { Uses } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import type { Framing } from "../wire/frame.ts";
import { initiate } from "../wire/handshake.ts";
import type { Purpose } from "../wire/handshake_messages.ts";
import { ReadBuffer } from "../wire/read_buffer.ts";

type Needs = Uses<"settings" | "timers" | "peers" | "buffers">;

/** Whom to dial, and as what. */
export interface DialTarget {
  readonly peer: Endpoint;
  readonly purpose: Purpose;
  readonly framing: Framing;
  /** The address to claim on this socket. */
  claim(socket: Socket): Endpoint;
}

/** A socket that has finished its handshake. */
export interface Dialled {
  readonly socket: Socket;
  readonly input: ReadBuffer;
  readonly version: number;
  /** The address that this node claimed. */
  readonly from: Endpoint;
}

/** Resolves, connects and shakes hands, each under a deadline. It leaves no socket open on failure. */
export async function dial(
  parts: Needs,
  target: DialTarget,
  signal: AbortSignal,
): Promise<Dialled> {
  const { timers, settings: { versions, timeouts } } = parts;
  const { peer, purpose, framing } = target;
  // A second round is for a peer that turns out to need another kind of handshake.
  for (let round = 0; round < 2; round++) {
    const socket = await connect(parts, parts.peers.get(peer)?.redirect ?? peer, signal);
    try {
      const from = target.claim(socket);
      const input = new ReadBuffer(socket, parts.buffers);
      const offer = { purpose, framing, versions, from };
      const handshake = initiate({ input, output: socket }, offer, parts.peers.get(peer)?.version);
      const outcome = await timers.limit(handshake, timeouts.handshakeMs, "the handshake", signal);
      parts.peers.update(peer, (record) => record.version = outcome.peerMax);
      if (outcome.version !== undefined) return { socket, input, version: outcome.version, from };
    } catch (error) {
      // The peer may have restarted at a version that refuses the one remembered for it.
      if (!signal.aborted) parts.peers.update(peer, (record) => record.version = undefined);
      socket.close();
      throw error;
    }
    socket.close();
  }
  throw new Error("the peer named a different messaging version in each handshake");
}

/** Tries each address of the host in turn. A name is looked up again every time. */
async function connect(parts: Needs, to: Endpoint, signal: AbortSignal): Promise<Socket> {
  const { transport, timeouts: { connectMs } } = parts.settings;
  const { hostname, port } = splitEndpoint(to);
  const lookup = addressesOf(transport, hostname);
  const errors: unknown[] = [];
  for (const ip of await parts.timers.limit(lookup, connectMs, `resolving ${hostname}`, signal)) {
    if (!isDialable(joinEndpoint(ip, port))) continue;
    signal.throwIfAborted();
    const attempt = new AbortController();
    const connecting = transport.connect({ hostname: ip, port }, attempt.signal, hostname);
    try {
      return await parts.timers.limit(connecting, connectMs, `connecting to ${to}`, signal);
    } catch (error) {
      attempt.abort(error);
      connecting.then((late) => late.close(), () => {});
      errors.push(error);
    }
  }
  throw errors[0] ?? new Error(`${hostname} resolves only to unspecified or multicast addresses`);
}
