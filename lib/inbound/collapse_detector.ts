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

/** Run times have crept up to the timeout if the last timely ones took this share of it. */
const CREPT_SHARE = 0.75;

/** A wave of late handlers must be this many times as large as the number that used to run. */
const WAVE_GROWTH = 2;

/** Late runs that first waited for this share of the timeout show that the thread is stalling. */
const STALLED_SHARE = 0.1;

/** The runs that have been late since the last timely one: sums over them, and the starts meanwhile. */
interface LateRuns {
  readonly since: number;
  count: number;
  runMs: number;
  waitedMs: number;
  concurrency: number;
  starts: number;
}

/**
 * Detects that a verb's own load makes all of its handlers late. Lateness alone does not show that,
 * since a long poll or a slow dependency is late at any load. One of four signs must come with it:
 *
 * - Handlers start faster than they end, so they are piling up somewhere.
 * - Run times crept up to the timeout before the first was late. That is the only sign if handlers
 *   give up at their deadline, since they then end as fast as they start.
 * - Far more handlers than usual end together, with no start between them. They have been
 *   computing, and the thread had no time to start others.
 * - For a whole timeout, requests have had to wait for the thread before they ran late.
 */
export class CollapseDetector {
  #timelyAt = -Infinity;
  /** Moving averages over the timely runs: their share of the timeout, and their concurrency. */
  #usedShare = 0;
  #usualConcurrency = 0;
  #late: LateRuns | undefined = undefined;

  /** Records the start of a handler. */
  onStart(): void {
    if (this.#late !== undefined) this.#late.starts++;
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
    if (run.inTime) {
      this.#usedShare += (runMs / timeoutMs - this.#usedShare) / 4;
      this.#usualConcurrency += (concurrency - this.#usualConcurrency) / 4;
      return void this.onImmediateEnd(now);
    }
    // A quick run that is late has waited before it started, which no limit would have changed.
    if (runMs < LATE_FOR_SHARE * timeoutMs) return undefined;
    const late = this.#late ??= {
      since: now,
      count: 0,
      runMs: 0,
      waitedMs: 0,
      concurrency: 0,
      starts: 0,
    };
    late.count++;
    late.runMs += runMs;
    late.waitedMs += run.waitedMs;
    late.concurrency += concurrency;
    const collapsed = late.count >= MIN_LATE_RUNS &&
      now - this.#timelyAt >= LATE_FOR_SHARE * timeoutMs && this.#isCausedByLoad(late, run, now);
    if (!collapsed) return undefined;
    this.#late = undefined;
    this.#usedShare = 0;
    return late.concurrency / late.runMs;
  }

  #isCausedByLoad(late: LateRuns, { concurrency, timeoutMs }: HandlerRun, now: number): boolean {
    const { starts, count: ends } = late;
    const pilingUp = starts - ends > SIGNIFICANT * Math.sqrt(starts + ends);
    const crept = this.#usedShare > CREPT_SHARE;
    const wave = starts === 0 && concurrency > WAVE_GROWTH * this.#usualConcurrency;
    const stalling = now - late.since > timeoutMs &&
      late.waitedMs / ends > STALLED_SHARE * timeoutMs;
    return pilingUp || crept || wave || stalling;
  }
}
