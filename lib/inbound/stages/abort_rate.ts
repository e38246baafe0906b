/**
 * The fewest handler starts from which a rate of aborts is computed. Fewer starts would give too
 * noisy a rate.
 */
const MIN_STARTS = 16;

/**
 * Callers count as aborting nearly everything if they abort at least this share of the requests
 * whose handlers start.
 */
const NEARLY_ALL = 0.9;

/**
 * Finds out whether the callers of one flow abort nearly all of their requests. A flow is the list
 * of one peer's messages in one queue.
 *
 * Some callers set a long timeout, and give up much sooner through an `AbortSignal`. If all of them
 * do, the age at which they abort is their real timeout, and `Shedder` uses that age to decide
 * which requests to shed (refuse without running). If only some do, the others are willing to wait,
 * and their requests must not be shed. Aborts of waiting requests occur in both cases. What tells
 * the cases apart is whether the requests that get to start are aborted too.
 *
 * The aborts of started requests cannot be counted directly. A cancel may arrive after its handler
 * has ended, and then nothing shows which flow the request was in. So they are estimated, over a
 * window of time, as all the cancels from the peer, less the aborts of requests that were waiting
 * in this flow.
 *
 * The estimate is too high if the peer also cancels requests of its other flows, such as requests
 * for another stage, because those cancels are not subtracted. This flow's callers may then seem to
 * abort nearly everything when only some of them do. The result is used only when a request is
 * aborted while it waits in this flow, so a flow that has no aborts of its own is unaffected.
 */
export class AbortRate {
  /**
   * The current window of measurement. `since` is when it began, and `peerCancels` is the peer's
   * total of cancels at that time. `abortedWaiting` counts this flow's requests that were aborted
   * while they waited during the window, and `starts` counts its requests that started.
   */
  #window = { since: -Infinity, peerCancels: 0, abortedWaiting: 0, starts: 0 };
  #lastAbortAt = -Infinity;
  /** The result of the last complete window. */
  #nearlyAll = false;

  /** Records that a request of the flow starts. */
  onStart(): void {
    this.#window.starts++;
  }

  /**
   * Records a request that was aborted while it waited. `ageMs` is how long it had waited, in the
   * socket and in queues. `peerCancels` is how many requests the peer has cancelled so far, in all
   * of its flows. Returns whether the callers abort nearly everything.
   */
  onAbort(ageMs: number, peerCancels: number, now: number): boolean {
    const window = this.#window;
    // If this is the flow's first abort for longer than `ageMs`, the window is out of date. It is
    // discarded, and the result is false until a new window is complete. A window is complete once
    // `MIN_STARTS` requests have started in it and it has lasted for half of `ageMs`.
    const fresh = now - this.#lastAbortAt > ageMs;
    this.#lastAbortAt = now;
    window.abortedWaiting++;
    if (fresh || window.starts >= MIN_STARTS && now - window.since >= ageMs / 2) {
      // Every cancel that the peer has sent during the window is taken to be for a started request
      // of this flow, unless it aborted a request that was waiting in this flow.
      const abortedLater = peerCancels - window.peerCancels - window.abortedWaiting;
      this.#nearlyAll = !fresh && abortedLater >= NEARLY_ALL * window.starts;
      this.#window = { since: now, peerCancels, abortedWaiting: 0, starts: 0 };
    }
    return this.#nearlyAll;
  }
}
