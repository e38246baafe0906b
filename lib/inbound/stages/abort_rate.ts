/**
 * A measuring window closes once it has seen this many handlers start, and has lasted for half the
 * age of the request that is being aborted. Fewer starts would give too noisy a rate.
 */
const MIN_STARTS = 16;

/**
 * Callers count as aborting nearly everything if they abort this share of the requests that start.
 */
const NEARLY_ALL = 0.9;

/**
 * Finds out whether the callers of one flow (a list of messages from one peer in one queue) abort
 * nearly all of their requests, even those whose handlers have started. If so, the age at which
 * they abort is their real timeout, and `Shedder` uses that age to decide which requests to shed
 * (refuse without running). If only some callers abort, the others are willing to wait, and their
 * requests must not be shed.
 *
 * A cancel may arrive after its handler has ended, when it can no longer be matched to a request.
 * So the aborts of started requests are estimated: all the cancels of the peer, less those that
 * found their request still waiting.
 */
export class AbortRate {
  /**
   * The current window: when it began, the peer's count of cancels at that time, and the counts
   * since.
   */
  #window = { since: -Infinity, peerCancels: 0, abortedWaiting: 0, starts: 0 };
  #lastAbortAt = -Infinity;
  #nearlyAll = false;

  /** Records that a request of the flow starts. */
  onStart(): void {
    this.#window.starts++;
  }

  /**
   * Records a request that was aborted while it waited, at the age of `ageMs`. `peerCancels` counts
   * all the cancels of its peer so far. Returns whether the callers abort nearly everything.
   */
  onAbort(ageMs: number, peerCancels: number, now: number): boolean {
    const window = this.#window;
    // After a long gap without aborts, the old window is out of date, and measuring starts again.
    const fresh = now - this.#lastAbortAt > ageMs;
    this.#lastAbortAt = now;
    window.abortedWaiting++;
    if (fresh || window.starts >= MIN_STARTS && now - window.since >= ageMs / 2) {
      // The cancels of this window that found no request waiting are taken to be for started
      // requests.
      const abortedLater = peerCancels - window.peerCancels - window.abortedWaiting;
      this.#nearlyAll = !fresh && abortedLater >= NEARLY_ALL * window.starts;
      this.#window = { since: now, peerCancels, abortedWaiting: 0, starts: 0 };
    }
    return this.#nearlyAll;
  }
}
