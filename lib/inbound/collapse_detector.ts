/** One run of a handler that returned a promise. */
export interface HandlerRun {
  readonly startedAt: number;
  /** How many handlers of its verb ran once it had started, itself included. */
  readonly concurrency: number;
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

/**
 * Detects that a verb's own load makes all of its handlers late. Lateness alone does not show that,
 * since a long poll or a slow dependency is late at any load. One of three signs must come with it:
 *
 * - Handlers start faster than they end, so they are piling up somewhere.
 * - Run times crept up to the timeout before the first was late. That is the only sign if handlers
 *   give up at their deadline, since they then end as fast as they start.
 * - Far more handlers than usual end together, with no start between them. They have been
 *   computing, and the thread had no time to start others.
 */
export class CollapseDetector {
  #timelyAt = -Infinity;
  /** Moving averages over the timely runs: their share of the timeout, and their concurrency. */
  #usedShare = 0;
  #usualConcurrency = 0;
  /** The late runs since the last timely one, and the handlers that have started meanwhile. */
  #lateRuns = 0;
  #lateMs = 0;
  #lateConcurrency = 0;
  #starts = 0;

  /** Records the start of a handler. */
  onStart(): void {
    if (this.#lateRuns > 0) this.#starts++;
  }

  /** Records a handler that has ended without waiting for anything. */
  onImmediateEnd(now: number): void {
    this.#timelyAt = now;
    this.#lateRuns = 0;
  }

  /** Records a run. If the verb has collapsed, it returns how many handlers end per millisecond. */
  onEnd(
    { startedAt, concurrency, timeoutMs, inTime }: HandlerRun,
    now: number,
  ): number | undefined {
    const runMs = now - startedAt;
    if (inTime) {
      this.#usedShare += (runMs / timeoutMs - this.#usedShare) / 4;
      this.#usualConcurrency += (concurrency - this.#usualConcurrency) / 4;
      return void this.onImmediateEnd(now);
    }
    // A quick run that is late has waited before it started, which no limit would have changed.
    if (runMs < LATE_FOR_SHARE * timeoutMs) return undefined;
    if (this.#lateRuns++ === 0) this.#lateMs = this.#lateConcurrency = this.#starts = 0;
    this.#lateMs += runMs;
    this.#lateConcurrency += concurrency;
    if (this.#lateRuns < MIN_LATE_RUNS || now - this.#timelyAt < LATE_FOR_SHARE * timeoutMs) {
      return undefined;
    }
    if (!this.#isCausedByLoad(concurrency)) return undefined;
    this.#lateRuns = this.#usedShare = 0;
    return this.#lateConcurrency / this.#lateMs;
  }

  #isCausedByLoad(concurrency: number): boolean {
    const [starts, ends] = [this.#starts, this.#lateRuns];
    const pilingUp = starts - ends > SIGNIFICANT * Math.sqrt(starts + ends);
    const wave = starts === 0 && concurrency > WAVE_GROWTH * this.#usualConcurrency;
    return pilingUp || wave || this.#usedShare > CREPT_SHARE;
  }
}
