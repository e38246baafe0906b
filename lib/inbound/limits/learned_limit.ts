import type { FinishedRun } from "./collapse_detector.ts";
import { CollapseDetector } from "./collapse_detector.ts";

/** The run time that the limit aims for is the lesser of this and `TARGET_SHARE` of the timeout. */
const TARGET_MS = 100;
const TARGET_SHARE = 0.125;

/**
 * The target is at least this many times the unloaded run time, which is what a handler takes when
 * it does not queue. The margin keeps the resource that the handlers wait for busy.
 */
const HEADROOM = 1.5;

/**
 * If runs take no more than this many times the unloaded run time, the handlers are not slowing
 * each other down, so the limit is doubled.
 */
const QUEUEING = 1.1;

/** The lowest limit. Two handlers keep a lock busy: one holds it while the other waits. */
const MIN_LIMIT = 2;

/**
 * The limit changes once per round, which is a batch of runs whose times are averaged. The first
 * round has this many runs, so that a wrong first guess is corrected soon.
 */
const FIRST_ROUND_RUNS = 8;
/**
 * Later rounds have this many runs, or as many as the limit if that is more. If handlers are slow,
 * any round may end sooner, once it has lasted for a timeout.
 */
const ROUND_RUNS = 32;

/**
 * After this many rounds the estimate of the unloaded run time is halved. The limit then falls
 * until that time is measured again, in case the handler has become faster.
 */
const ROUNDS_PER_MEASUREMENT = 32;

/**
 * Halving the limit has helped if it cut the mean run time to this share of what it was. The first
 * limit has helped if runs take no more than this share of the timeout.
 */
const HELPED_SHARE = 0.75;

/**
 * The first limit is chosen so that a run takes half of the timeout. That assumes that handlers
 * queue behind each other. Suppose that a handler starts in the first round with the limit reached,
 * and yet takes less than this share of the timeout. It cannot have queued, so the limit is lifted.
 */
const QUICK_SHARE = 0.1;

/**
 * When a limit is first set, far more handlers may be running than it allows, so none could start
 * for a long time. During the first round, one handler may therefore start in spite of the limit
 * each time this many handlers have ended. Its run time tests whether runs have become quick again.
 */
const ENDS_PER_PROBE = 16;

/**
 * A limit is lifted if no handler ends for a whole timeout, because the limit is then not helping.
 * A single timer would be fooled by a stall of the thread, during which no handler can end. So
 * there are two timers in sequence. The second lasts for this share of the timeout, and starts only
 * when the first has been noticed to be over. Handlers that a stall has delayed can end during this
 * final wait.
 */
const FINAL_WAIT_SHARE = 0.25;

/** A limit that is in force, with the measurements that adjust it. */
interface Limit {
  value: number;
  readonly learnedAt: number;
  /** The timeout of the request whose missed deadline caused this limit to be set. */
  readonly timeoutMs: number;
  /** The current round: the finished runs that started under the current `value`. */
  round: { readonly since: number; runs: number; totalMs: number };
  /**
   * An earlier round with a higher limit, for judging whether halving that limit has helped. It is
   * undefined until the first round has ended.
   */
  reference: { readonly value: number; readonly runMs: number } | undefined;
  /** The estimated run time without load: a run time that halving the limit did not shorten. */
  unloadedMs: number;
  /** How many rounds have ended under this limit. */
  rounds: number;
  /**
   * If no handler ends by `until`, the limit is lifted (if `lifts` is true) or the final wait
   * begins. See `FINAL_WAIT_SHARE`.
   */
  watchdog: { readonly until: number; readonly lifts: boolean };
  /** When a request last had to wait because of the limit. */
  reachedAt: number;
  /** How many handlers have ended since a handler last started. */
  endsSinceStart: number;
}

/**
 * An adaptive concurrency limit for one verb. It is meant for handlers that queue for something
 * which the node cannot see, such as a database pool or a lock. With a limit, the excess requests
 * wait in the node's own queue, where they can be shed (refused without running).
 *
 * There is no limit until `CollapseDetector` finds that the verb has collapsed: so many of its
 * handlers run at once that all of them are late, that is, end too late for their replies to be of
 * use. The limit then follows Little's law. If `n` concurrent handlers take `runMs` each, then `n *
 * targetMs / runMs` concurrent handlers take `targetMs` each, at the same throughput. The limit is
 * lifted as soon as it proves to be unneeded or of no help.
 */
export class LearnedLimit {
  readonly #collapse = new CollapseDetector();
  #limit: Limit | undefined = undefined;

  /** How many handlers may run at once, or `Infinity` while there is no limit. */
  get value(): number {
    return this.#limit?.value ?? Infinity;
  }

  /**
   * Whether the limit is on trial: it was set because the verb collapsed, and its first round has
   * not ended yet. That round shows whether the limit helps at all.
   */
  get isOnTrial(): boolean {
    return this.#limit !== undefined && this.#limit.reference === undefined;
  }

  /** When `hasRoom` must be called again if no handler ends first, or `Infinity`. */
  get recheckAt(): number {
    return this.#limit?.watchdog.until ?? Infinity;
  }

  /**
   * Whether one more handler may start beside `running` others. While the limit is on trial, an
   * occasional handler may exceed it (see `ENDS_PER_PROBE`). If no handler has ended for too long,
   * this call also lifts the limit.
   */
  hasRoom(running: number, now: number): boolean {
    const limit = this.#limit;
    if (limit === undefined) return true;
    if (now >= limit.watchdog.until) {
      if (limit.watchdog.lifts || running === 0) {
        this.#limit = undefined;
        return true;
      }
      limit.watchdog = { until: now + FINAL_WAIT_SHARE * limit.timeoutMs, lifts: true };
    }
    if (running < limit.value) return true;
    limit.reachedAt = now;
    return limit.endsSinceStart >= ENDS_PER_PROBE && this.isOnTrial;
  }

  /** Records the start of a handler whose message has waited for `waitedMs`. */
  onStart(waitedMs: number, timeoutMs: number, now: number): void {
    if (this.#limit === undefined) this.#collapse.onStart(waitedMs, timeoutMs, now);
    else this.#limit.endsSinceStart = 0;
  }

  /** Records a handler that ended synchronously. */
  onImmediateEnd(now: number): void {
    if (this.#limit === undefined) this.#collapse.onImmediateEnd(now);
  }

  /**
   * Records the end of a handler that had returned a promise. This may set, change or lift the
   * limit.
   */
  onEnd(run: FinishedRun, now: number): void {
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
      watchdog: watchdogFrom(now, run.timeoutMs),
      reachedAt: now,
      endsSinceStart: 0,
    };
  }

  /**
   * Adds a run to the current round, and adjusts or lifts the limit when the evidence calls for it.
   */
  #measure(limit: Limit, run: FinishedRun, now: number): void {
    const { startedAt, concurrency, inTime } = run;
    const { round, value, reference } = limit;
    const runMs = now - startedAt;
    // No request has had to wait for the limit for a whole timeout, so the limit is no longer
    // needed.
    if (startedAt > limit.reachedAt + limit.timeoutMs) return void (this.#limit = undefined);
    limit.watchdog = watchdogFrom(now, limit.timeoutMs);
    limit.endsSinceStart++;
    if (reference === undefined) {
      // A handler that was quick although many others were running did not queue behind them.
      const quick = concurrency >= value && runMs < QUICK_SHARE * limit.timeoutMs;
      if (inTime && quick) return void (this.#limit = undefined);
      // A run that started before the limit took effect does not show whether the limit helps.
      if (startedAt < limit.learnedAt || concurrency > value) return;
    }
    // Runs from before this round are skipped. So is a short late run: its handler may have given
    // up at the deadline, which would make the run time look better than it is.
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

function watchdogFrom(now: number, timeoutMs: number): Limit["watchdog"] {
  return { until: now + (1 - FINAL_WAIT_SHARE) * timeoutMs, lifts: false };
}

/**
 * Sets the next limit from the mean run time of a round, changing it by a factor of 2 at most.
 * Returns false if the runs are so slow that no limit can help.
 */
function adjust(limit: Limit, runMs: number): boolean {
  const { value, reference, timeoutMs } = limit;
  if (reference === undefined && runMs > HELPED_SHARE * timeoutMs) return false;
  const halved = reference !== undefined && value <= Math.ceil(reference.value / 2);
  if (halved && runMs > HELPED_SHARE * reference.runMs) {
    // Halving the limit did not help, so the handlers no longer slow each other down. This is
    // therefore the time that a handler needs without load.
    limit.unloadedMs = runMs;
    if (runMs > timeoutMs / 2) return false;
  }
  if (++limit.rounds % ROUNDS_PER_MEASUREMENT === 0) limit.unloadedMs /= 2;
  // The first round ends before its slow runs have finished, so its mean is too low for later
  // rounds to be compared with. `Infinity` is stored instead, which makes the first halving of the
  // limit count as having helped.
  if (reference === undefined) limit.reference = { value, runMs: Infinity };
  else if (halved || value > reference.value) limit.reference = { value, runMs };
  const targetMs = Math.max(
    Math.min(TARGET_MS, TARGET_SHARE * timeoutMs),
    HEADROOM * limit.unloadedMs,
  );
  const queueing = runMs > QUEUEING * limit.unloadedMs;
  // The limit is scaled so that runs take `targetMs`. If runs are about as quick as without load,
  // the limit is doubled instead, unless this round was the test of a halved limit.
  const factor = queueing || halved ? Math.min(2, Math.max(0.5, targetMs / runMs)) : 2;
  limit.value = Math.max(MIN_LIMIT, Math.ceil(value * factor));
  return true;
}
