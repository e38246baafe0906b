/** One run of a handler that returned a promise. */
export interface HandlerRun {
  readonly startedAt: number;
  /** How many handlers of its verb ran once it had started, itself included. */
  readonly concurrency: number;
  /** How long its message had waited when it started. */
  readonly waitedMs: number;
  /** How long its caller was willing to wait. */
  readonly timeoutMs: number;
  /** Whether its caller was still waiting when it ended. */
  readonly inTime: boolean;
}

/** The fewest late runs in a row that can show a collapse. */
const MIN_LATE_RUNS = 8;

/** A verb must finish nothing in time for this share of the timeout. */
const LATE_FOR_SHARE = 0.25;

/** Starts must exceed ends by this many standard deviations of their difference. */
const SIGNIFICANT = 3;

/** Starts within one millisecond count as one burst, of at most this many. */
const MAX_BURST = 16;

/** Where handlers pile up, run times grow by at least this share of the time that passes. */
const RISE_SHARE = 0.1;

/** A run that takes this share of the timeout would be late even if it had not waited. */
const TOO_SLOW_SHARE = 0.9;

/**
 * Run times have crept up to the timeout if their average has passed through the middle range, no
 * run has fallen far back since, and the last timely runs and the first late ones were all near the
 * timeout. All are shares of the timeout.
 */
const CREEP = { from: 0.2, to: 0.45, runs: 3, fall: 0.3, end: 0.75, beyond: 1.15 };

/** While run times creep up, the number of handlers grows at least this much. */
const CREEP_GROWTH = 1.5;

/** Far more handlers than usual are this many times as many. */
const GROWTH = 2;

/** A message that has waited for this share of its timeout was held up by a stall of the thread. */
const STALLED_SHARE = 0.1;

/** The runs that have been late since the last timely one: sums over them, and the starts meanwhile. */
interface LateRuns {
  readonly since: number;
  readonly firstRunMs: number;
  count: number;
  runMs: number;
  waitedMs: number;
  concurrency: number;
  starts: number;
  /** The variance of `starts`, which is greater when they come in bursts. */
  variance: number;
  burst: { readonly at: number; size: number };
}

/**
 * Detects that a verb's own load makes all of its handlers late. Lateness alone does not show that,
 * since a long poll or a slow dependency is late at any load. One of three signs must come with it:
 *
 * - Handlers start faster than they end and take ever longer, so they are piling up somewhere.
 * - Run times crept up to the timeout, with the number of handlers, before the first was late. That is the only sign if handlers
 *   give up at their deadline, since they then end as fast as they start.
 * - Requests wait for the thread before they run late, because the handlers before them compute.
 *   Either far more of them run than usual, or this has gone on for a whole timeout.
 */
export class CollapseDetector {
  #timelyAt = -Infinity;
  /** Moving averages over the timely runs: their share of the timeout, and their concurrency. */
  #usedShare = 0;
  #usualConcurrency = 0;
  /** The timely runs in the middle range since run times last fell. */
  #creepingRuns = 0;
  /** The usual concurrency at the last of those runs. */
  #creepingConcurrency = 0;
  #late: LateRuns | undefined = undefined;

  /** Records the start of a handler. The backlog of a stall is no sign that handlers pile up. */
  onStart(waitedMs: number, timeoutMs: number, now: number): void {
    const late = this.#late;
    if (late === undefined || waitedMs >= STALLED_SHARE * timeoutMs) return;
    if (now - late.burst.at >= 1 || late.burst.size === MAX_BURST) {
      late.burst = { at: now, size: 0 };
    }
    late.starts++;
    // The sum of these terms is the square of the burst's size.
    late.variance += 2 * late.burst.size++ + 1;
  }

  /** Records a handler that has ended without waiting for anything. */
  onImmediateEnd(now: number): void {
    this.#timelyAt = now;
    this.#late = undefined;
  }

  /** Records a run. If the verb has collapsed, it returns how many handlers end per millisecond. */
  onEnd(run: HandlerRun, now: number): number | undefined {
    const { concurrency, timeoutMs } = run;
    const runMs = now - run.startedAt;
    if (run.inTime) return void this.#onTimely(runMs / timeoutMs, concurrency, now);
    // A quick run that is late has waited before it started, which no limit would have changed.
    if (runMs < LATE_FOR_SHARE * timeoutMs) return undefined;
    const late = this.#late ??= {
      since: now,
      firstRunMs: runMs,
      count: 0,
      runMs: 0,
      waitedMs: 0,
      concurrency: 0,
      starts: 0,
      variance: 0,
      burst: { at: -Infinity, size: 0 },
    };
    late.count++;
    late.runMs += runMs;
    late.waitedMs += run.waitedMs;
    late.concurrency += concurrency;
    if (late.count < MIN_LATE_RUNS || now - this.#timelyAt < LATE_FOR_SHARE * timeoutMs) {
      return undefined;
    }
    const collapsed = this.#isCausedByLoad(late, run, now);
    // Only the first late runs can show that run times have crept up.
    this.#creepingRuns = 0;
    if (!collapsed) return undefined;
    this.#late = undefined;
    return late.concurrency / late.runMs;
  }

  #onTimely(usedShare: number, concurrency: number, now: number): void {
    if (usedShare < Math.max(CREEP.from, this.#usedShare - CREEP.fall)) this.#creepingRuns = 0;
    else if (Math.max(usedShare, this.#usedShare) < CREEP.to) {
      this.#creepingRuns++;
      this.#creepingConcurrency = this.#usualConcurrency;
    }
    this.#usedShare += (usedShare - this.#usedShare) / 4;
    this.#usualConcurrency += (concurrency - this.#usualConcurrency) / 4;
    this.onImmediateEnd(now);
  }

  #isCausedByLoad(late: LateRuns, run: HandlerRun, now: number): boolean {
    const { startedAt, concurrency, timeoutMs } = run;
    const { starts, count: ends } = late;
    const tooSlow = now - startedAt >= TOO_SLOW_SHARE * timeoutMs;
    const [meanMs, leastRiseMs] = [late.runMs / ends, RISE_SHARE * (now - late.since) / 2];
    const rising = meanMs - late.firstRunMs > leastRiseMs && now - startedAt - meanMs > leastRiseMs;
    const pilingUp = tooSlow && rising &&
      starts - ends > SIGNIFICANT * Math.sqrt(late.variance + ends);
    const crept = this.#creepingRuns >= CREEP.runs && this.#usedShare > CREEP.end &&
      this.#usualConcurrency > CREEP_GROWTH * this.#creepingConcurrency &&
      meanMs < CREEP.beyond * timeoutMs;
    const grown = tooSlow && concurrency > GROWTH * this.#usualConcurrency;
    const stalling = late.waitedMs / ends > STALLED_SHARE * timeoutMs &&
      (grown || now - late.since > timeoutMs);
    return pilingUp || crept || stalling;
  }
}
