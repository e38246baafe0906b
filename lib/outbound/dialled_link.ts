// Helpers for the two places that dial sockets for messages: a session, which sends requests, and a
// reply path, which dials a caller back.

import type { Dialled } from "../connect/dial.ts";
import { Link } from "../connect/link.ts";
import type { Parts } from "../node/parts.ts";
import type { Settings } from "../node/settings.ts";
import { WriteLoop } from "./writing/write_loop.ts";

/**
 * The service's shared components, plus `read`, which starts the read loop of a link that this node
 * has dialled. The function is injected because `outbound/` may not import `inbound/`.
 */
export type OutboundParts = Parts & { read(link: Link): void };

/**
 * Wraps a dialled socket in a `Link`, starts reading from it, and returns its write loop. The write
 * loop sends no messages until a queue is attached with `SendQueue.drainTo`.
 */
export function openDialled(parts: OutboundParts, dialled: Dialled): WriteLoop {
  const link = new Link(parts, dialled);
  const writer = new WriteLoop(parts, link);
  if (dialled.hello === undefined) watch(link);
  else parts.read(link);
  if (parts.local.stopping) link.sendGoodbye();
  return writer;
}

/**
 * Watches a link that is not duplex, such as a link to Cassandra, and closes it when the peer
 * closes its end. The peer never writes on such a socket, so a read completes only when the socket
 * ends or the peer breaks the protocol.
 */
async function watch(link: Link): Promise<void> {
  try {
    const scratch = new Uint8Array(1);
    let read;
    do read = await link.handshake.socket.read(scratch); while (read === 0);
    if (read === null) link.onEndOfInput();
    else link.close(new Error("the peer sent stray bytes"));
  } catch (error) {
    link.close(error as Error);
  }
}

/**
 * The delay before the next dial, after `failures` consecutive failed dials. It is an exponential
 * backoff, multiplied by a random factor between 0.5 and 1.
 */
export function backoffMs({ timeouts, random }: Settings, failures: number): number {
  return Math.min(timeouts.backoffMaxMs, timeouts.backoffMinMs * 2 ** failures) * (1 + random()) /
    2;
}
