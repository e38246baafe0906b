import { type Link, MAX_WAIT_DEPTH } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";

type Needs = Uses<"requests">;

/** How often a node that has stopped reading looks for a deadlock. */
export const CHECK_MS = 20;

/** The share of its timeout for which a nested request must be held up to show a deadlock. */
const HELD_SHARE = 0.1;

/** For this share of that request's timeout, no permit must have come free for a waiting message. */
const NESTED_STUCK_SHARE = 0.05;

/** The same for a request with no `parent`, which may or may not be what a handler waits for. */
const STUCK_SHARE = 0.5;

/**
 * Detects a deadlock of full nodes. In one, each node's permits are held by handlers that await
 * requests to the next node, which has stopped reading too.
 *
 * A node that has stopped reading tells its peers its wait depth: the length of the longest chain
 * of full nodes that it waits for. Along a chain the depths settle. Around a cycle they keep
 * rising, until they reach `MAX_WAIT_DEPTH`.
 */
export class DeadlockDetector {
  readonly #parts: Needs;
  readonly #links: () => readonly Link[];
  #checkedAt = -Infinity;
  #deadlockedUntil = -Infinity;

  constructor(parts: Needs, links: () => readonly Link[]) {
    this.#parts = parts;
    this.#links = links;
  }

  /** Whether this node is in a deadlock. Its oldest wait for permits began at `stuckSince`. */
  isDeadlocked(stuckSince: number, now: number): boolean {
    if (now - this.#checkedAt >= CHECK_MS) this.#check(stuckSince, now);
    return now < this.#deadlockedUntil;
  }

  #check(stuckSince: number, now: number): void {
    const { requests } = this.#parts;
    const links = this.#links();
    const blocked = requests.size === 0 ? [] : links.filter(({ peerPaused }) => peerPaused);
    const depth = blocked.reduce((most, link) => Math.max(most, link.peerWaitDepth + 1), 0);
    this.#checkedAt = now;
    for (const link of links) link.reportWaitDepth(Math.min(depth, MAX_WAIT_DEPTH));
    const inCycle = blocked.filter(({ peerWaitDepth }) => peerWaitDepth >= MAX_WAIT_DEPTH);
    if (inCycle.length === 0) return;
    const peers = new Set(inCycle.map(({ peer }) => peer));
    // While a deadlock is being broken permits do come free, which must not end that too soon.
    const stuckMs = now < this.#deadlockedUntil ? undefined : now - stuckSince;
    const held = requests.callbacks.find(({ peer, deadline, callback: { sentAt, nested } }) => {
      const timeoutMs = deadline - sentAt;
      if (!peers.has(peer)) return false;
      if (!nested) return now - stuckSince >= STUCK_SHARE * timeoutMs;
      return now - sentAt >= HELD_SHARE * timeoutMs &&
        (stuckMs === undefined || stuckMs >= NESTED_STUCK_SHARE * timeoutMs);
    });
    if (held === undefined) return;
    this.#deadlockedUntil = now + HELD_SHARE * (held.deadline - held.callback.sentAt);
  }
}
