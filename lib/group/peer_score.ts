import { assertInvariant } from "../base/assert.ts";

/**
 * A peer's first ejection lasts this long. Each further one lasts twice as long, up to
 * `MAX_EJECTION_MS`, until the peer answers a call.
 */
const MIN_EJECTION_MS = 50;
const MAX_EJECTION_MS = 5_000;
/**
 * A peer's slowness is its latency as a multiple of the group's median. It decays toward 1, so that
 * a slow peer is tried again. Its distance from 1 shrinks by a factor of e each time that
 * `DECAY_MS` have passed and the group has also made `DECAY_CALLS` calls of the verb.
 */
const DECAY_MS = 1_000;
const DECAY_CALLS = 50;
/**
 * An error rate decays this many times more slowly than slowness does, because trying a failing
 * peer again costs a failed call, and not just a slow one.
 */
const ERROR_DECAY_FACTOR = 5;
/** No sample of slowness counts as more than this multiple of the median latency. */
const MAX_SLOWNESS = 100;
/** No sample of slowness counts as more than this multiple of the sample before it. */
const MAX_JUMP = 4;

/** A point in a verb's history: the time, and how many calls of the verb the group has made. */
export interface Moment {
  readonly now: number;
  readonly calls: number;
}

/**
 * How well one peer has served one verb or feed: its latency, its error rate and its load. A peer
 * that is ejected gets no calls of the verb for a while, unless no other peer is up.
 */
export class PeerScore {
  /** How many of the group's calls of this verb are in flight at the peer. */
  inFlight = 0;
  /** How many calls have failed since the peer's last successful reply. */
  consecutiveErrors = 0;
  #ejection = { from: -Infinity, until: -Infinity };
  /**
   * The length of the last ejection, or 0 if the peer has answered a call since that ejection
   * began.
   */
  #ejectionMs = 0;
  #slowness = { value: 1, now: 0, calls: 0 };
  #lastSample = 1;
  #errorRate = { value: 0, now: 0, calls: 0 };

  /** A moving average of the peer's latency, as a multiple of the verb's median in the group. */
  slowness(at: Moment): number {
    return 1 + (this.#slowness.value - 1) * Math.exp(-ageOf(this.#slowness, at));
  }

  /** A moving average of the share of the peer's calls that have failed, from 0 to 1. */
  errorRate(at: Moment): number {
    return this.#errorRate.value * Math.exp(-ageOf(this.#errorRate, at) / ERROR_DECAY_FACTOR);
  }

  /** Counts a call that the group has given to this peer. `endCall` must follow. */
  beginCall(): void {
    this.inFlight++;
  }

  /** Ends a call that `beginCall` has counted. */
  endCall(): void {
    this.inFlight--;
    assertInvariant(this.inFlight >= 0, "the count of calls in flight is never negative");
  }

  isEjected(now: number): boolean {
    return now < this.#ejection.until;
  }

  addSlowness(sample: number, at: Moment): void {
    // A single slow call may just be an expensive one, so it counts in full only if the previous
    // call was slow too.
    const credible = Math.min(sample, MAX_JUMP * Math.max(1, this.#lastSample), MAX_SLOWNESS);
    const value = 0.7 * this.slowness(at) + 0.3 * credible;
    this.#lastSample = sample;
    this.#slowness = { value, now: at.now, calls: at.calls };
  }

  /**
   * Records a successful reply to a call that was sent at `began`. The reply ends an ejection only
   * if the call was sent after the ejection began.
   */
  onAnswer(began: number, at: Moment): void {
    this.#addOutcome(0, at);
    this.consecutiveErrors = this.#ejectionMs = 0;
    if (began > this.#ejection.from) this.#ejection.until = -Infinity;
  }

  onError(at: Moment): void {
    this.#addOutcome(1, at);
    this.consecutiveErrors++;
  }

  /**
   * Ejects the peer, unless it is ejected already, so that a burst of failures counts only once.
   */
  eject(now: number): void {
    if (this.isEjected(now)) return;
    this.#ejectionMs = Math.min(2 * this.#ejectionMs || MIN_EJECTION_MS, MAX_EJECTION_MS);
    this.#ejection = { from: now, until: now + this.#ejectionMs };
  }

  /** Clears everything but the count of calls in flight, since the peer may be a new process. */
  reset(): void {
    this.#slowness.value = 1;
    this.#errorRate.value = this.consecutiveErrors = this.#ejectionMs = 0;
    this.#ejection.until = -Infinity;
  }

  #addOutcome(failed: 0 | 1, at: Moment): void {
    const value = 0.9 * this.errorRate(at) + 0.1 * failed;
    this.#errorRate = { value, now: at.now, calls: at.calls };
  }
}

/**
 * Returns how many steps of decay apply to a measurement that was taken at `then`. That is the
 * elapsed time divided by `DECAY_MS`, or the number of calls made in that time divided by
 * `DECAY_CALLS`, whichever is less.
 */
function ageOf(then: Moment, { now, calls }: Moment): number {
  return Math.max(0, Math.min((now - then.now) / DECAY_MS, (calls - then.calls) / DECAY_CALLS));
}
