import type { ReturnAddress } from "../../message/message.ts";
import type { PeerPart } from "../../node/peers.ts";
import { PeerBudget } from "../budgets.ts";
import { ReplyPath } from "./reply_path.ts";

/** All that a node keeps in order to answer one peer on that peer's own connections. */
export class ReplyPeer extends PeerBudget implements PeerPart {
  readonly paths: Map<string, ReplyPath> = new Map();

  /** Replies to a caller that has no connection make way for other peers. */
  get idle(): boolean {
    return [...this.paths.values()].every(({ writers }) => writers.size === 0);
  }

  onFreed(): void {
    for (const path of this.paths.values()) path.close("the caller has gone");
  }

  pathTo(caller: ReturnAddress): ReplyPath {
    const { paths } = this;
    return paths.get(caller.key) ??
      paths.set(caller.key, new ReplyPath(this, caller)).get(caller.key)!;
  }
}
