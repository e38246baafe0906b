/** A window has at least this many starts, and lasts at least half the age of an aborted request. */
const MIN_STARTS = 16;

/** Callers give up on nearly everything if they abort this share of the requests that start. */
const NEARLY_ALL = 0.9;

/**
 * Finds out whether the callers of one flow give up on nearly all of its requests, even on those
 * that start. If only some do, the others are patient and must not be shed for them.
 *
 * A cancel may come after its handler has ended, when it can no longer be matched to a request. So
 * the cancels of the whole peer are counted, less those that found their request still waiting.
 */
export class AbortRate {
  #window = { since: -Infinity, peerCancels: 0, abortedWaiting: 0, starts: 0 };
  #lastAbortAt = -Infinity;
  #nearlyAll = false;

  /** Records that a request of the flow starts. */
  onStart(): void {
    this.#window.starts++;
  }

  /**
   * Records a request that was aborted while it waited, at the age of `ageMs`. `peerCancels` counts
   * all the cancels of its peer so far. Returns whether the callers give up on nearly everything.
   */
  onAbort(ageMs: number, peerCancels: number, now: number): boolean {
    const window = this.#window;
    const fresh = now - this.#lastAbortAt > ageMs;
    this.#lastAbortAt = now;
    window.abortedWaiting++;
    if (fresh || window.starts >= MIN_STARTS && now - window.since >= ageMs / 2) {
      const abortedLater = peerCancels - window.peerCancels - window.abortedWaiting;
      this.#nearlyAll = !fresh && abortedLater >= NEARLY_ALL * window.starts;
      this.#window = { since: now, peerCancels, abortedWaiting: 0, starts: 0 };
    }
    return this.#nearlyAll;
  }
}
