// What every socket that this node dials for messages gets: a link, a write loop and a reader.

import type { Dialled } from "../connect/dial.ts";
import { Link } from "../connect/link.ts";
import type { Parts } from "../node/parts.ts";
import type { Settings } from "../node/settings.ts";
import { WriteLoop } from "./writing/write_loop.ts";

/** The shared parts, and what starts the read loop of a link that was dialled. */
export type OutboundParts = Parts & { read(link: Link): void };

/** Makes a link of a socket. Its write loop has no queue yet. */
export function openDialled(parts: OutboundParts, dialled: Dialled): WriteLoop {
  const link = new Link(parts, dialled);
  const writer = new WriteLoop(parts, link);
  if (dialled.hello === undefined) watch(link);
  else parts.read(link);
  if (parts.local.stopping) link.sayGoodbye();
  return writer;
}

/** Without duplex the peer never sends on this socket, so a read ends only when the connection does. */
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

/** How long to wait after this many failed dials in a row, with jitter. */
export function backoffMs({ timeouts, random }: Settings, failures: number): number {
  return Math.min(timeouts.backoffMaxMs, timeouts.backoffMinMs * 2 ** failures) * (1 + random()) /
    2;
}
