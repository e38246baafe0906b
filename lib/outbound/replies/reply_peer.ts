import type { ReturnAddress } from "../../message/message.ts";
import type { PeerSection } from "../../node/peers.ts";
import { PeerBudget } from "../budgets.ts";
import { ReplyPath } from "./reply_path.ts";

/**
 * The state that a node keeps in order to send replies to one peer on the sockets that the peer has
 * dialled. It holds the memory budgets of the queued replies, and a `ReplyPath` for each of the
 * peer's sessions. A session is one set of three connections (urgent, small and large) that a caller
 * has dialled. One address can have several, as when a restarted process overlaps its predecessor.
 */
export class ReplyPeer extends PeerBudget implements PeerSection {
  /** Keyed by `ReturnAddress.key`. */
  readonly paths: Map<string, ReplyPath> = new Map();

  /**
   * True if the peer has no link left. The peer table may then free this entry to make room for
   * another peer, even if replies are still queued.
   */
  get idle(): boolean {
    return [...this.paths.values()].every(({ writers }) => writers.size === 0);
  }

  onFreed(): void {
    for (const path of this.paths.values()) path.close("the caller has gone");
  }

  /** Returns the reply path to a caller, and creates it if there is none. */
  pathTo(caller: ReturnAddress): ReplyPath {
    const { paths } = this;
    return paths.get(caller.key) ??
      paths.set(caller.key, new ReplyPath(this, caller)).get(caller.key)!;
  }
}
