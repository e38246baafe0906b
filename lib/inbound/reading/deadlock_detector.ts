import { type Link, MAX_WAIT_DEPTH } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";

type Needs = Uses<"requests">;

/** How often a node that has paused reading for lack of permits checks for a deadlock. */
export const CHECK_MS = 20;

/**
 * A nested request is one that a handler has sent with the option `parent`. It is evidence of a
 * deadlock once it has been unanswered for this share of its timeout.
 *
 * Once any request has shown a deadlock, the node counts as deadlocked for this share of that
 * request's timeout.
 */
const BLOCKED_SHARE = 0.1;

/**
 * A nested request is evidence of a deadlock only if, in addition, a message that this node has
 * received has waited for permits for this share of the nested request's timeout.
 */
const NESTED_STUCK_SHARE = 0.05;

/**
 * Replaces `NESTED_STUCK_SHARE` for a request with no `parent`. It is much larger, because there is
 * no telling whether a handler is waiting for such a request.
 */
const STUCK_SHARE = 0.5;

/**
 * Detects a distributed deadlock among full nodes. A node is full when it has run out of permits
 * (its memory budget for received messages) and has paused reading. In the deadlock, each node's
 * permits are held by handlers that await requests to the next node, which is full too.
 *
 * The method is like counting to infinity in distance-vector routing. A full node reports its wait
 * depth to its peers: the length of the longest chain of full nodes that it waits for. Along a
 * chain the depths settle. Around a cycle they keep rising until they reach `MAX_WAIT_DEPTH`. A
 * deadlock is declared when a request to a peer of that depth has also made no progress for a
 * while.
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

  /** Whether this node is in a deadlock. `stuckSince` is when its oldest wait for permits began. */
  isDeadlocked(stuckSince: number, now: number): boolean {
    if (now - this.#checkedAt >= CHECK_MS) this.#check(stuckSince, now);
    return now < this.#deadlockedUntil;
  }

  /** Reports this node's wait depth to its peers, and starts or extends a detected deadlock. */
  #check(stuckSince: number, now: number): void {
    const { requests } = this.#parts;
    const links = this.#links();
    // This node may be waiting for any peer that has paused reading, unless it has no pending
    // request.
    const blocked = requests.size === 0 ? [] : links.filter(({ peerPaused }) => peerPaused);
    const depth = blocked.reduce((most, link) => Math.max(most, link.peerWaitDepth + 1), 0);
    this.#checkedAt = now;
    for (const link of links) link.reportWaitDepth(Math.min(depth, MAX_WAIT_DEPTH));
    const inCycle = blocked.filter(({ peerWaitDepth }) => peerWaitDepth >= MAX_WAIT_DEPTH);
    if (inCycle.length === 0) return;
    const peers = new Set(inCycle.map(({ peer }) => peer));
    // Look for a pending request to a peer in the cycle that has been blocked for long enough.
    // While a deadlock is being broken, waits for permits keep ending, so the oldest wait is always
    // short. The test of `NESTED_STUCK_SHARE` is then skipped (`stuckMs` is undefined), because it
    // would end the detection before the deadlock is resolved.
    const stuckMs = now < this.#deadlockedUntil ? undefined : now - stuckSince;
    const stuck = requests.callbacks.find(({ peer, deadline, callback: { sentAt, nested } }) => {
      const timeoutMs = deadline - sentAt;
      if (!peers.has(peer)) return false;
      if (!nested) return now - stuckSince >= STUCK_SHARE * timeoutMs;
      return now - sentAt >= BLOCKED_SHARE * timeoutMs &&
        (stuckMs === undefined || stuckMs >= NESTED_STUCK_SHARE * timeoutMs);
    });
    if (stuck === undefined) return;
    this.#deadlockedUntil = now + BLOCKED_SHARE * (stuck.deadline - stuck.callback.sentAt);
  }
}
