import type { Clock } from "../../base/clock.ts";
import { afterMicrotasks } from "../../wire/pace.ts";
import { WaveCost } from "./wave_cost.ts";

/** Handlers start together until they are expected to compute for this long in microtasks. */
const GROUP_MS = 4;

/** A verb's time in microtasks is forgotten after this long, since its next burst may differ. */
const FORGET_MS = 200;

/** Starts may run ahead of the thread by this much work, and may make up for this much delay. */
const AHEAD_MS = 10;

/** Pacing begins once the thread has been busy for this long. */
const MIN_BUSY_MS = 20;

/** Starts are paced while the work after awaits has been taking this share of the thread. */
const BUSY_SHARE = 0.5;

/** The most busy time that is remembered. It bounds how long pacing outlasts the load. */
const MAX_BUSY_MS = 250;

/** While a turn of the event loop takes this long, starts are slowed by this factor, so it recovers. */
const LONG_TURN_MS = 50;
const SLOWDOWN = 1.2;

/** A cost that is not measured again shrinks by this factor at each end, so no error lasts. */
const DECAY = 0.97;

/** What the handlers of one verb compute after they have returned their promise. */
export class DeferredCost {
  /** The thread time in the microtasks that follow the start. */
  microtaskMs = GROUP_MS;
  measuredAt = -Infinity;
  /** The thread time just before the end, after an await for a timer or for I/O. */
  lateMs = 0;
  /** The thread time between two awaits. */
  readonly wave: WaveCost = new WaveCost();
  /** The two samples of `lateMs` before the newest. */
  #earlier: readonly [number, number] = [0, 0];

  /** Takes the least of three samples, since other work on the thread can only add to one. */
  observeLate(sampleMs: number): void {
    this.lateMs = Math.min(sampleMs, ...this.#earlier);
    this.#earlier = [sampleMs, this.#earlier[0]];
  }
}

/**
 * Keeps handlers that compute after an `await` from starting faster than the thread can finish
 * them. Such a handler starts in no time. If all that arrive were started, their work would queue
 * in the event loop, where nothing can be shed and no urgent message can go first.
 *
 * Each start is therefore charged the thread time that its verb was measured to need later:
 *
 * - Time in microtasks is measured by waiting until the microtasks of a group of starts have run.
 * - Time after a real await is the gap between two ends within one turn of the event loop, during
 *   which the thread cannot have been idle.
 * - Time between two awaits is measured by `WaveCost`.
 */
export class DeferredWork {
  readonly #clock: Clock;
  readonly #onDue: (now: number) => void;
  /** What to call when handlers may start again. */
  readonly #waiting = new Set<() => void>();
  /** The handlers whose microtasks have not run yet: their verbs, number and expected time. */
  readonly #group = new Set<DeferredCost>();
  #groupSize = 0;
  #groupMs = 0;
  #lastStartAt = 0;
  /** When the last handler ended, or the last group, within this turn of the event loop. */
  #lastEndAt: number | undefined = undefined;
  #watchingTurn = false;
  #lastTurnMs = 0;
  /** The measured work of the handlers that have ended, less `BUSY_SHARE` of the time since. */
  #busyMs = 0;
  #busyAt = 0;
  /** When the thread would finish the work of the handlers that have started. */
  #bookedUntil = -Infinity;
  /** Cancels the timer that ends the wait for `#bookedUntil`. It is set during that wait. */
  #cancelWait: (() => void) | undefined = undefined;

  /** `onDue` is called just before the starts that were held back resume. */
  constructor(clock: Clock, onDue: (now: number) => void = () => {}) {
    this.#clock = clock;
    this.#onDue = onDue;
  }

  /** Whether a handler may start now. */
  get hasRoom(): boolean {
    return this.#groupMs < GROUP_MS && this.#cancelWait === undefined;
  }

  /** Calls `resume` once, when `hasRoom` holds again. */
  whenRoom(resume: () => void): void {
    this.#waiting.add(resume);
  }

  /** Records the start of any handler. */
  onStart(now: number): void {
    this.#lastStartAt = now;
    this.#lastEndAt = undefined;
  }

  /** Records the end of a handler that did not await, whose time is not that of any microtask. */
  onImmediateEnd(now: number): void {
    this.#lastStartAt = now;
  }

  /**
   * Records that a handler has returned a promise, after its message has waited for `waitedMs`.
   * Returns the thread time that it is charged.
   */
  onAwait(cost: DeferredCost, waitedMs: number, now: number): number {
    if (now - cost.measuredAt > FORGET_MS) cost.microtaskMs = GROUP_MS;
    this.#group.add(cost);
    this.#groupMs += cost.microtaskMs;
    if (this.#groupSize++ === 0) this.#measureGroup();
    const pauseMs = cost.wave.onStart(waitedMs, now);
    if (pauseMs !== undefined) this.#waitUntil(this.#bookedUntil = now + pauseMs, now);
    else if (cost.lateMs > 0 && this.#busyMsAt(now) > MIN_BUSY_MS) this.#book(cost, now);
    return cost.microtaskMs + Math.max(cost.lateMs, cost.wave.ms);
  }

  /** Records the end of a handler that had returned a promise, and has run for `runMs`. */
  onEnd(cost: DeferredCost, runMs: number, now: number): void {
    // A handler that ends in the microtasks after its start is measured with its group.
    if (runMs < 1 || this.#groupSize > 0) return;
    const { lateMs } = cost;
    if (this.#lastEndAt === undefined) cost.lateMs *= DECAY;
    else cost.observeLate(now - this.#lastEndAt);
    this.#busyMs = Math.min(MAX_BUSY_MS, this.#busyMsAt(now) + cost.lateMs);
    this.#busyAt = this.#lastEndAt = now;
    if (!this.#watchingTurn) this.#watchTurn(now);
    // Work that turns out much smaller than expected is booked no longer.
    if (cost.lateMs < lateMs / 2 && cost.wave.ms === 0) {
      this.#bookedUntil = Math.min(this.#bookedUntil, now);
    }
    // The timer may be stuck behind other handlers. Waiting for it would start handlers in waves,
    // and leave the thread idle between them.
    if (this.#cancelWait !== undefined && this.#bookedUntil <= now) this.#endWait();
  }

  /** Stops the timer. */
  close(): void {
    this.#waiting.clear();
    this.#endWait();
  }

  #busyMsAt(now: number): number {
    return Math.max(0, this.#busyMs - BUSY_SHARE * (now - this.#busyAt));
  }

  #book({ lateMs }: DeferredCost, now: number): void {
    const workMs = this.#lastTurnMs > LONG_TURN_MS ? SLOWDOWN * lateMs : lateMs;
    this.#bookedUntil = Math.max(this.#bookedUntil, now - AHEAD_MS) + workMs;
    // At least two handlers start together, so that the gap between their ends can be measured.
    if (this.#bookedUntil - now > Math.max(AHEAD_MS, lateMs)) {
      this.#waitUntil(this.#bookedUntil, now);
    }
  }

  #waitUntil(at: number, now: number): void {
    this.#cancelWait ??= this.#clock.schedule(at - now, () => this.#endWait());
  }

  #endWait(): void {
    this.#cancelWait?.();
    this.#cancelWait = undefined;
    this.#onDue(this.#clock.now());
    this.#resume();
  }

  async #watchTurn(since: number): Promise<void> {
    this.#watchingTurn = true;
    await this.#clock.nextTurn();
    this.#lastTurnMs = this.#clock.now() - since;
    this.#watchingTurn = false;
    this.#lastEndAt = undefined;
  }

  async #measureGroup(): Promise<void> {
    // Outside a microtask, `afterMicrotasks` would resolve before the microtasks that are queued.
    await undefined;
    await afterMicrotasks();
    const now = this.#clock.now();
    const eachMs = (now - this.#lastStartAt) / this.#groupSize;
    for (const cost of this.#group) {
      // The estimate rises at once and falls in steps, so that groups grow in steps.
      cost.microtaskMs = Math.max(eachMs, cost.microtaskMs / 4);
      cost.measuredAt = now;
    }
    if (this.#watchingTurn) this.#lastEndAt = now;
    this.#group.clear();
    this.#groupSize = this.#groupMs = 0;
    this.#resume();
  }

  #resume(): void {
    if (this.#waiting.size === 0) return;
    for (const resume of [...this.#waiting]) {
      if (this.hasRoom && this.#waiting.delete(resume)) resume();
    }
  }
}
