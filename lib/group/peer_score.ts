import { assertInvariant } from "../base/assert.ts";

/** An ejection lasts for the first time at first, and doubles up to the second until the peer answers. */
const MIN_EJECTION_MS = 50;
const MAX_EJECTION_MS = 5_000;
/** Slowness fades over this much time and this many calls, so that a slow peer is tried again. */
const FADE_MS = 1_000;
const FADE_CALLS = 50;
/** An error rate fades this many times more slowly, since trying the peer again may fail a call. */
const ERROR_FADE = 5;
const MAX_SLOWNESS = 100;
const MAX_JUMP = 4;

/** A point in a verb's history: the time, and how many calls of the verb the group has had. */
export interface Moment {
  readonly now: number;
  readonly calls: number;
}

/** How well one peer has served one verb or feed. */
export class PeerScore {
  /** The group's calls of this verb that the peer has now. */
  inFlight = 0;
  /** How many calls have failed since the last one that it answered. */
  consecutiveErrors = 0;
  #ejection = { from: -Infinity, until: -Infinity };
  #ejectionMs = 0;
  #slowness = { value: 1, now: 0, calls: 0 };
  #lastSample = 1;
  #errorRate = { value: 0, now: 0, calls: 0 };

  /** Its latency as a multiple of the verb's median. */
  slowness(at: Moment): number {
    return 1 + (this.#slowness.value - 1) * Math.exp(-ageOf(this.#slowness, at));
  }

  /** The share of its recent calls that failed, from 0 to 1. */
  errorRate(at: Moment): number {
    return this.#errorRate.value * Math.exp(-ageOf(this.#errorRate, at) / ERROR_FADE);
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
    // One slow call may be a heavy one, so it counts in full only if the call before it was slow too.
    const credible = Math.min(sample, MAX_JUMP * Math.max(1, this.#lastSample), MAX_SLOWNESS);
    const value = 0.7 * this.slowness(at) + 0.3 * credible;
    this.#lastSample = sample;
    this.#slowness = { value, now: at.now, calls: at.calls };
  }

  /** Notes a good answer to a call that was sent at `began`. */
  onAnswer(began: number, at: Moment): void {
    this.#addOutcome(0, at);
    this.consecutiveErrors = this.#ejectionMs = 0;
    if (began > this.#ejection.from) this.#ejection.until = -Infinity;
  }

  onError(at: Moment): void {
    this.#addOutcome(1, at);
    this.consecutiveErrors++;
  }

  /** Keeps this verb's calls from the peer for a while. Failures that come together count once. */
  eject(now: number): void {
    if (this.isEjected(now)) return;
    this.#ejectionMs = Math.min(2 * this.#ejectionMs || MIN_EJECTION_MS, MAX_EJECTION_MS);
    this.#ejection = { from: now, until: now + this.#ejectionMs };
  }

  /** Forgets all but the calls in flight, since the peer may be a new process. */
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

function ageOf(then: Moment, { now, calls }: Moment): number {
  return Math.max(0, Math.min((now - then.now) / FADE_MS, (calls - then.calls) / FADE_CALLS));
}
