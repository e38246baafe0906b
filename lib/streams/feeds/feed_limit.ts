import { assertInvariant } from "../../base/assert.ts";
import type { Endpoint } from "../../base/endpoint.ts";

/**
 * A holder that has fewer feeds than this may open another even when the node has reached
 * `limits.maxFeeds`. If a quarter of that limit is smaller, the quarter applies instead.
 */
const MAX_GUARANTEED = 8;

/**
 * Whom a feed is counted against: the subscribing peer, or "self" for this node's subscriptions.
 */
export type Holder = Endpoint | "self";

/**
 * Enforces `limits.maxFeeds`. A holder's first few feeds are admitted past the limit, so that one
 * client that leaks subscriptions cannot lock the others out. The total stays within twice the limit.
 */
export class FeedLimit {
  readonly #limit: number;
  readonly #guaranteed: number;
  readonly #counts = new Map<Holder, number>();
  #total = 0;

  constructor(limit: number) {
    this.#limit = limit;
    this.#guaranteed = Math.min(MAX_GUARANTEED, Math.ceil(limit / 4));
  }

  /** Takes a concurrency slot for one feed of `holder`. Returns false if none is available. */
  tryTake(holder: Holder): boolean {
    const count = this.#counts.get(holder) ?? 0;
    if (this.#total >= (count < this.#guaranteed ? 2 * this.#limit : this.#limit)) return false;
    this.#counts.set(holder, count + 1);
    this.#total++;
    return true;
  }

  release(holder: Holder): void {
    const count = this.#counts.get(holder)! - 1;
    if (count === 0) this.#counts.delete(holder);
    else this.#counts.set(holder, count);
    this.#total--;
    assertInvariant(count >= 0 && this.#total >= 0, "only a slot that a feed holds is released");
  }
}
