import type { HandlerRun } from "./collapse_detector.ts";
import { CollapseDetector } from "./collapse_detector.ts";

/** The run time that a limit aims for, unless the handler needs longer even when it is alone. */
const TARGET_MS = 100;
const TARGET_SHARE = 0.125;

/** A handler that needs longer is allowed this many times its run time without load. */
const HEADROOM = 1.5;

/** Runs that take less than this many times the unloaded time do not queue, so the limit doubles. */
const QUEUEING = 1.1;

/** Two handlers keep a lock busy: one holds it and one waits. */
const MIN_LIMIT = 2;

/**
 * How many runs are averaged before the limit changes: for the first limit, and for later ones.
 * A round of slow handlers ends sooner, after a timeout.
 */
const FIRST_ROUND_RUNS = 8;
const ROUND_RUNS = 32;

/** The run time without load is measured again after this many rounds, since it may have fallen. */
const ROUNDS_PER_MEASUREMENT = 32;

/** Halving the limit has helped if it has cut the run time to this share. */
const HELPED_SHARE = 0.75;

/** The first limit predicts runs of half the timeout. One under this share contradicts it. */
const QUICK_SHARE = 0.1;

/** While more handlers run than the limit allows, one probe may start for this many that end. */
const ENDS_PER_PROBE = 16;

/**
 * A limit is lifted if no handler ends for a timeout. The last quarter of that time is measured
 * apart, from the moment that the first three are noticed to be over. A stall of the thread delays
 * the ends, and could otherwise use up the whole time.
 */
const LAST_CHANCE_SHARE = 0.25;

/** A limit that is in force, with the measurements that adjust it. */
interface Limit {
  value: number;
  readonly learnedAt: number;
  /** The timeout of the requests that were too late. */
  readonly timeoutMs: number;
  /** The runs that started under the current value. */
  round: { readonly since: number; runs: number; totalMs: number };
  /** An earlier round with a higher value, against which a halving is judged. */
  reference: { readonly value: number; readonly runMs: number } | undefined;
  /** The run time that halving the limit did not shorten. */
  unloadedMs: number;
  rounds: number;
  /** When the limit is looked at again if no handler ends before, and whether it is lifted then. */
  silence: { readonly until: number; readonly lifts: boolean };
  /** When a request last had to wait for the limit. */
  reachedAt: number;
  endsSinceStart: number;
}

/**
 * Learns how many handlers of one verb should run at once, when they queue for something that the
 * node cannot see, such as a database pool or a lock.
 *
 * There is no limit until the verb collapses: it finishes nothing in time. The limit then follows
 * Little's law. If `n` handlers at once take `runMs` each, then `n * targetMs / runMs` at once take
 * `targetMs` each, and end at the same rate. The limit is lifted as soon as it proves useless.
 */
export class LearnedLimit {
  readonly #collapse = new CollapseDetector();
  #limit: Limit | undefined = undefined;

  /** The limit, or `Infinity`. */
  get value(): number {
    return this.#limit?.value ?? Infinity;
  }

  /** Whether the verb has collapsed, and its first limit has yet to show that it helps. */
  get isOnTrial(): boolean {
    return this.#limit !== undefined && this.#limit.reference === undefined;
  }

  /** When `hasRoom` must be asked again if no handler ends before, or `Infinity`. */
  get liftsAt(): number {
    return this.#limit?.silence.until ?? Infinity;
  }

  /** Whether one more handler may start beside `running` others. */
  hasRoom(running: number, now: number): boolean {
    const limit = this.#limit;
    if (limit === undefined) return true;
    if (now >= limit.silence.until) {
      if (limit.silence.lifts || running === 0) {
        this.#limit = undefined;
        return true;
      }
      limit.silence = { until: now + LAST_CHANCE_SHARE * limit.timeoutMs, lifts: true };
    }
    if (running < limit.value) return true;
    limit.reachedAt = now;
    return limit.endsSinceStart >= ENDS_PER_PROBE && this.isOnTrial;
  }

  /** Records the start of a handler. */
  onStart(waitedMs: number, timeoutMs: number, now: number): void {
    if (this.#limit === undefined) this.#collapse.onStart(waitedMs, timeoutMs, now);
    else this.#limit.endsSinceStart = 0;
  }

  /** Records a handler that has ended without waiting for anything. */
  onImmediateEnd(now: number): void {
    if (this.#limit === undefined) this.#collapse.onImmediateEnd(now);
  }

  /** Records the end of a handler that had returned a promise. */
  onEnd(run: HandlerRun, now: number): void {
    if (this.#limit !== undefined) return this.#measure(this.#limit, run, now);
    const rate = this.#collapse.onEnd(run, now);
    if (rate === undefined) return;
    this.#limit = {
      value: Math.max(MIN_LIMIT, Math.ceil(rate * run.timeoutMs / 2)),
      learnedAt: now,
      timeoutMs: run.timeoutMs,
      round: { since: now, runs: 0, totalMs: 0 },
      reference: undefined,
      unloadedMs: 0,
      rounds: 0,
      silence: silenceFrom(now, run.timeoutMs),
      reachedAt: now,
      endsSinceStart: 0,
    };
  }

  #measure(limit: Limit, run: HandlerRun, now: number): void {
    const { startedAt, concurrency, inTime } = run;
    const { round, value, reference } = limit;
    const runMs = now - startedAt;
    if (startedAt > limit.reachedAt + limit.timeoutMs) return void (this.#limit = undefined);
    limit.silence = silenceFrom(now, limit.timeoutMs);
    limit.endsSinceStart++;
    if (reference === undefined) {
      // A handler that is quick beside many others has not queued behind them.
      const quick = concurrency >= value && runMs < QUICK_SHARE * limit.timeoutMs;
      if (inTime && quick) return void (this.#limit = undefined);
      // One that started under the full load says nothing of the limit.
      if (startedAt < limit.learnedAt || concurrency > value) return;
    }
    // A handler may have given up at its deadline, so a late run that had little time says nothing.
    if (startedAt < round.since || !inTime && runMs < run.timeoutMs / 2) return;
    round.totalMs += runMs;
    round.runs++;
    const enoughRuns = reference === undefined ? FIRST_ROUND_RUNS : Math.max(ROUND_RUNS, value);
    const longEnough = now - round.since > limit.timeoutMs && round.runs >= 2 * MIN_LIMIT;
    if (round.runs < enoughRuns && !longEnough) return;
    limit.round = { since: now, runs: 0, totalMs: 0 };
    if (!adjust(limit, round.totalMs / round.runs)) this.#limit = undefined;
  }
}

function silenceFrom(now: number, timeoutMs: number): Limit["silence"] {
  return { until: now + (1 - LAST_CHANCE_SHARE) * timeoutMs, lifts: false };
}

/** Sets the next value from the mean run time of a round. Returns false if no limit can help. */
function adjust(limit: Limit, runMs: number): boolean {
  const { value, reference, timeoutMs } = limit;
  if (reference === undefined && runMs > HELPED_SHARE * timeoutMs) return false;
  const halved = reference !== undefined && value <= Math.ceil(reference.value / 2);
  if (halved && runMs > HELPED_SHARE * reference.runMs) {
    // The handlers no longer slow each other, so this is the time that one needs by itself.
    limit.unloadedMs = runMs;
    if (runMs > timeoutMs / 2) return false;
  }
  if (++limit.rounds % ROUNDS_PER_MEASUREMENT === 0) limit.unloadedMs /= 2;
  // The first round has only the quickest runs, so it is no measure for the next.
  if (reference === undefined) limit.reference = { value, runMs: Infinity };
  else if (halved || value > reference.value) limit.reference = { value, runMs };
  const targetMs = Math.max(
    Math.min(TARGET_MS, TARGET_SHARE * timeoutMs),
    HEADROOM * limit.unloadedMs,
  );
  const queueing = runMs > QUEUEING * limit.unloadedMs;
  const factor = queueing || halved ? Math.min(2, Math.max(0.5, targetMs / runMs)) : 2;
  limit.value = Math.max(MIN_LIMIT, Math.ceil(value * factor));
  return true;
}
