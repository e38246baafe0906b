// What every socket that this node dials for messages gets: a link, a write loop and a reader.

import { PermitLimiter } from "../base/permits.ts";
import type { Dialled } from "../connect/dial.ts";
import { Link } from "../connect/link.ts";
import type { Outcomes } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { Settings } from "../node/settings.ts";
import { SendQueue } from "./writing/send_queue.ts";
import { ConnectionBudget } from "./budgets.ts";
import { type Sender, WriteLoop } from "./writing/write_loop.ts";

/** What it takes to dial, read and write a connection. */
export type LineParts = Uses<
  | "settings"
  | "clock"
  | "scope"
  | "timers"
  | "expiries"
  | "local"
  | "peers"
  | "presence"
  | "requests"
  | "events"
  | "totals"
  | "buffers"
  | "pool"
>;

/** A write loop on a socket that this node has dialled. */
export type Line = WriteLoop<Link<Dialled>>;

/** Starts the read loop of a link that was dialled. */
export type ReadReplies = (link: Link) => void;

/** Makes a socket live. Its write loop takes no messages yet. */
export function openLine(
  parts: LineParts,
  read: ReadReplies,
  dialled: Dialled,
  queue: SendQueue,
  senderOf?: (link: Link<Dialled>) => Sender,
): Line {
  const link = new Link(parts, dialled, dialled.rttMs);
  const line = new WriteLoop(parts, link, queue, senderOf?.(link));
  if (dialled.hello === undefined) watch(link);
  else read(link);
  return line;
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

/** The queue of a side connection, which no other message can fill. */
export function sideQueue(parts: LineParts, outcomes?: Outcomes): SendQueue {
  return new SendQueue(
    parts,
    new ConnectionBudget(new PermitLimiter().endpoint().connection(), 0, outcomes),
  );
}

/** How long to wait after this many failed dials in a row, with jitter. */
export function backoffMs({ timeouts, random }: Settings, failures: number): number {
  return Math.min(timeouts.backoffMaxMs, timeouts.backoffMinMs * 2 ** failures) * (1 + random()) /
    2;
}
