/** One finished run of a handler that returned a promise. */
export interface FinishedRun {
  readonly startedAt: number;
  /** How many handlers of the verb were running when this one started, itself included. */
  readonly concurrency: number;
  /** How long the message had waited when its handler started. */
  readonly waitedMs: number;
  /** How long the caller was willing to wait: until the deadline, or until it aborted. */
  readonly timeoutMs: number;
  /**
   * Whether the handler ended early enough for its reply to reach a caller that was still waiting.
   */
  readonly inTime: boolean;
}

/**
 * A verb has collapsed when so many of its handlers run at once that all of their runs are late. A
 * run is late if it ends too late for its reply to reach a waiting caller, and timely otherwise. A
 * collapse needs at least this many late runs in a row, so that a few outliers do not count.
 */
const MIN_LATE_RUNS = 8;

/**
 * A collapse is declared only when no handler has ended in time for this fraction of the request's
 * timeout. A late run that took less than this fraction is ignored, because its wait made it late.
 */
const LATE_FOR_SHARE = 0.25;

/**
 * Handlers are piling up only if the number that start exceeds the number that end by this many
 * standard deviations. Both are modelled as random arrivals, so a smaller excess may be chance.
 */
const SIGNIFICANT = 3;

/**
 * Handlers that start within one millisecond form a burst, which is weaker evidence of piling up
 * than the same number of independent starts. After this many starts, a new burst is counted.
 * Otherwise a flood of starts would be one huge burst, and could never pass the test of
 * `SIGNIFICANT`.
 */
const MAX_BURST = 16;

/**
 * Handlers are piling up only if run times grow at least this fast: by this many milliseconds for
 * each millisecond that passes.
 */
const RISE_SHARE = 0.1;

/**
 * A run that takes this share of the timeout would have been late even if it had not been queued.
 */
const TOO_SLOW_SHARE = 0.9;

/**
 * The thresholds for deciding that run times crept up: they rose gradually to the timeout, as they
 * do under growing load. When a dependency fails, they jump instead. `runs` is a count, and the
 * other fields are shares of the timeout. All of these must hold:
 *
 * - At least `runs` timely runs took between `from` and `to`.
 * - From the first of those runs on, run times have not fallen back. No run has been shorter than
 *   `from`, or shorter than the moving average by more than `fall`.
 * - The average of the last timely runs was above `end`.
 * - The average of the first late runs is below `beyond`.
 */
const CREEP = { from: 0.2, to: 0.45, runs: 3, fall: 0.3, end: 0.75, beyond: 1.15 };

/**
 * A gradual rise in run times is blamed on load only if concurrency grew by this factor with it.
 */
const CREEP_GROWTH = 1.5;

/** Concurrency is far above normal when it is this many times the average of the timely runs. */
const GROWTH = 2;

/**
 * If a message has waited for this share of its timeout before it starts, the thread is taken to
 * have been stalled, that is, blocked by computation.
 */
const STALLED_SHARE = 0.1;

/** Statistics of the late runs since the last timely run. */
interface LateRuns {
  readonly since: number;
  readonly firstRunMs: number;
  count: number;
  /** `runMs`, `waitedMs` and `concurrency` are sums over the `count` late runs. */
  runMs: number;
  waitedMs: number;
  concurrency: number;
  /** How many handlers have started since the first late run ended. */
  starts: number;
  /** The variance of `starts`: the sum of the squares of the sizes of its bursts. */
  variance: number;
  burst: { readonly at: number; size: number };
}

/**
 * Detects the congestion collapse of a verb: so many of its handlers run at once that all of them
 * finish too late. Lateness alone does not prove that, since a long poll or a slow dependency is
 * late at any load. One of three signs must show that the load is the cause:
 *
 * - Handlers start faster than they end, and take ever longer, so they are piling up somewhere.
 * - Before the first late run, run times rose gradually to the timeout as concurrency rose. This is
 *   the only sign if handlers give up at their deadline, since they then end as fast as they start.
 * - Requests wait for the thread and then run late, because earlier handlers are computing. In
 *   addition, concurrency is far above normal, or the lateness has lasted for a whole timeout.
 */
export class CollapseDetector {
  /** When a handler last ended in time. */
  #timelyAt = -Infinity;
  /** A moving average, over the timely runs, of the run time as a share of the timeout. */
  #usedShare = 0;
  /** A moving average of the concurrency of the timely runs. */
  #usualConcurrency = 0;
  /** How many timely runs were between `CREEP.from` and `CREEP.to`, since run times last fell. */
  #creepingRuns = 0;
  /** The value of `#usualConcurrency` at the last of the runs that `#creepingRuns` counts. */
  #creepingConcurrency = 0;
  #late: LateRuns | undefined = undefined;

  /**
   * Records the start of a handler. A message that waited through a stall is not counted, because
   * the rush of starts after a stall is no sign that handlers pile up.
   */
  onStart(waitedMs: number, timeoutMs: number, now: number): void {
    const late = this.#late;
    if (late === undefined || waitedMs >= STALLED_SHARE * timeoutMs) return;
    if (now - late.burst.at >= 1 || late.burst.size === MAX_BURST) {
      late.burst = { at: now, size: 0 };
    }
    late.starts++;
    // Adding 2n + 1 as a burst grows from n to n + 1 sums to the square of the burst's size.
    late.variance += 2 * late.burst.size++ + 1;
  }

  /** Records a handler that ended synchronously, which counts as a timely run. */
  onImmediateEnd(now: number): void {
    this.#timelyAt = now;
    this.#late = undefined;
  }

  /**
   * Records a run. If the verb has collapsed, this returns its throughput, in handlers per
   * millisecond, and otherwise `undefined`. By Little's law, the throughput is the mean concurrency
   * divided by the mean run time.
   */
  onEnd(run: FinishedRun, now: number): number | undefined {
    const { concurrency, timeoutMs } = run;
    const runMs = now - run.startedAt;
    if (run.inTime) return void this.#onTimely(runMs / timeoutMs, concurrency, now);
    // A quick run is late only because it waited before it started, which no limit would have
    // changed.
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
    // A gradual rise explains only the first late runs, so that evidence is used once.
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

  /**
   * Tests for the three signs that the class's comment lists, in the same order: `pilingUp`,
   * `crept` and `stalling`.
   */
  #isCausedByLoad(late: LateRuns, run: FinishedRun, now: number): boolean {
    const { startedAt, concurrency, timeoutMs } = run;
    const { starts, count: ends } = late;
    const tooSlow = now - startedAt >= TOO_SLOW_SHARE * timeoutMs;
    // The mean run time stands for the middle of the series of late runs. Run times count as rising
    // if they rose enough in each half: from the first run to the mean, and from there to this run.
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
