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
 * A verb is exempt from that verdict if less than this share of its own started requests are
 * aborted. It is well below `NEARLY_ALL`, because the few starts of one verb give a noisy share.
 */
const EXEMPT_BELOW = 0.5;

/** How many handlers have started in a window, and how many were aborted while they ran. */
interface RunCounts {
  starts: number;
  aborts: number;
}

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
 * The share of started requests that are aborted is the sum of two parts. Aborts of running
 * handlers are counted exactly, for each verb. A cancel that arrives after its handler has ended
 * finds no request, and so shows neither the verb nor the flow. The peer's unmatched cancels are
 * therefore spread evenly over this flow's starts. That second part is too high if the unmatched
 * cancels belong to another of the peer's flows.
 */
export class AbortRate {
  /** When the current window of measurement began, and the peer's total of unmatched cancels then. */
  #since = -Infinity;
  #unmatchedBefore = 0;
  /** The counts of the current window, for the whole flow and by verb id. */
  #all: RunCounts = { starts: 0, aborts: 0 };
  /** It is `undefined` until a waiting request is first aborted, which spares most flows the cost. */
  #byVerb: Map<number, RunCounts> | undefined = undefined;
  #lastAbortAt = -Infinity;
  /** The result of the last complete window. */
  #nearlyAll = false;
  /**
   * The verbs whose started requests were being aborted too, as of the last window in which the
   * verb had a start and `#nearlyAll` held. A verb keeps its verdict while it has no starts.
   */
  readonly #abortedVerbs = new Set<number>();

  /** Whether a verb's callers may be willing to wait, even if the rest of the flow is aborted. */
  isExempt(verbId: number): boolean {
    return !this.#abortedVerbs.has(verbId);
  }

  /** Records that a request of the flow starts. */
  onStart(verbId: number): void {
    this.#count(verbId, "starts");
  }

  /** Records the end of a handler whose request was aborted while the handler ran. */
  onAbortedRunning(verbId: number): void {
    this.#count(verbId, "aborts");
  }

  /**
   * Records a request that was aborted while it waited. `ageMs` is how long it had waited, in the
   * socket and in queues. `unmatchedCancels` is how many of the peer's cancels have found no
   * request so far. Returns whether the callers abort nearly everything.
   */
  onAbortedWaiting(ageMs: number, unmatchedCancels: number, now: number): boolean {
    // If this is the flow's first abort for longer than `ageMs`, the window is out of date. It is
    // discarded, and the result is false until a new window is complete. A window is complete once
    // `MIN_STARTS` requests have started in it and it has lasted for half of `ageMs`.
    const stale = now - this.#lastAbortAt > ageMs;
    this.#lastAbortAt = now;
    if (stale || this.#all.starts >= MIN_STARTS && now - this.#since >= ageMs / 2) {
      const unmatchedShare = (unmatchedCancels - this.#unmatchedBefore) / this.#all.starts;
      const shareOf = ({ starts, aborts }: RunCounts): number => aborts / starts + unmatchedShare;
      this.#nearlyAll = !stale && shareOf(this.#all) >= NEARLY_ALL;
      for (const [verbId, counts] of this.#nearlyAll ? this.#byVerb! : []) {
        if (shareOf(counts) < EXEMPT_BELOW) this.#abortedVerbs.delete(verbId);
        else this.#abortedVerbs.add(verbId);
      }
      this.#since = now;
      this.#unmatchedBefore = unmatchedCancels;
      this.#all = { starts: 0, aborts: 0 };
      this.#byVerb = new Map();
    }
    return this.#nearlyAll;
  }

  #count(verbId: number, what: keyof RunCounts): void {
    if (this.#byVerb === undefined) return;
    let counts = this.#byVerb.get(verbId);
    if (counts === undefined) this.#byVerb.set(verbId, counts = { starts: 0, aborts: 0 });
    counts[what]++;
    this.#all[what]++;
  }
}
