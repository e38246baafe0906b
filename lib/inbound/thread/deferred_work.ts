import type { Clock } from "../../base/clock.ts";
import { afterMicrotasks } from "../../wire/time_slice.ts";
import { WaveCost } from "./wave_cost.ts";

/**
 * Handlers start in groups. A group is full once its handlers are expected to compute for this long
 * in microtasks, and no more start until those microtasks have run.
 */
const GROUP_MS = 4;

/**
 * A verb's measured microtask time is discarded after this long, since its next burst may differ.
 */
const FORGET_MS = 200;

/**
 * Pacing spaces out the starts of handlers, so that the thread can keep up with their work. This is
 * how large a burst it allows. Starts are delayed only once the started handlers have more than
 * this much work still to do. After a period without starts, up to this much of the unused time is
 * credited to the next handlers.
 */
const AHEAD_MS = 10;

/**
 * Late work is what a handler computes after its last wait for a timer or I/O. It has nothing to do
 * with a missed deadline. `#busyMs` measures how much late work has recently kept the thread busy.
 * Starts are paced only while `#busyMs` is above this value, so that a brief burst is not delayed.
 */
const MIN_BUSY_MS = 20;

/**
 * `#busyMs` falls by this many milliseconds in each millisecond. So it grows only while late work
 * takes more than this share of the thread's time.
 */
const BUSY_SHARE = 0.5;

/** The cap on `#busyMs`. It bounds how long pacing continues after the load has gone. */
const MAX_BUSY_MS = 250;

/** If the last event-loop iteration took longer than this, work has piled up in the event loop. */
const LONG_ITERATION_MS = 50;
/**
 * After an iteration longer than `LONG_ITERATION_MS`, each handler that starts reserves this many
 * times its estimated thread time. Handlers then start more slowly than they finish, and the
 * piled-up work drains.
 */
const SLOWDOWN = 1.2;

/**
 * The first handler to end in an event-loop iteration gives no measurement of its late work. The
 * estimate `lateMs` is then multiplied by this factor, so that an overestimate does not last.
 */
const DECAY = 0.97;

/** Estimates of the thread time that one verb's handler uses after it has returned its promise. */
export class DeferredCost {
  /**
   * The thread time in the microtasks that directly follow the start. Until it is measured, it is
   * assumed to fill a whole group.
   */
  microtaskMs = GROUP_MS;
  /** When `microtaskMs` was last measured. */
  measuredAt = -Infinity;
  /**
   * The late work: the thread time between the handler's last wait, for a timer or I/O, and its
   * end.
   */
  lateMs = 0;
  /** Estimates how long the handler computes between two of its waits for a timer or I/O. */
  readonly wave: WaveCost = new WaveCost();
  /** The two most recent samples of `lateMs`. */
  #earlier: readonly [number, number] = [0, 0];

  /**
   * Sets `lateMs` to the least of the last three samples, since unrelated work on the thread can
   * only make a sample too large.
   */
  observeLate(sampleMs: number): void {
    this.lateMs = Math.min(sampleMs, ...this.#earlier);
    this.#earlier = [sampleMs, this.#earlier[0]];
  }
}

/**
 * Paces the starts of handlers that compute after an `await`, which is called deferred work here.
 * Such a handler returns its promise at once, so starting it seems to cost nothing. If all that
 * arrive were started, their work would queue in the event loop, where no request can be shed
 * (refused) and no urgent message can go first.
 *
 * So when a handler starts, the thread time that its verb was measured to need later is booked in
 * advance. Further handlers are delayed when the booked time runs ahead of the clock, as in a leaky
 * bucket. Three kinds of deferred work are measured:
 *
 * - Work in microtasks is timed by waiting until the microtasks of a group of starts have run.
 * - Late work, after the last wait for a timer or I/O, is the gap between the ends of two handlers
 *   in one event-loop iteration. The thread cannot have been idle during such a gap.
 * - Work between two waits is estimated by `WaveCost`.
 */
export class DeferredWork {
  readonly #clock: Clock;
  readonly #onDue: (now: number) => void;
  /** The callbacks to call when handlers may start again. */
  readonly #waiting = new Set<() => void>();
  /**
   * The current group is the started handlers whose microtasks have not run yet. These three fields
   * hold the costs of their verbs, their number, and their expected total time.
   */
  readonly #group = new Set<DeferredCost>();
  #groupSize = 0;
  #groupMs = 0;
  /**
   * When a handler last started or ended synchronously. A group's microtasks are timed from here.
   */
  #lastStartAt = 0;
  /**
   * When a handler or a group last ended in this event-loop iteration. It is undefined if none has,
   * or if a handler has started since.
   */
  #lastEndAt: number | undefined = undefined;
  #timingIteration = false;
  #lastIterationMs = 0;
  /**
   * The late work of the handlers that have ended, less `BUSY_SHARE` of the time that has passed.
   * The value is as of the time `#busyAt`.
   */
  #busyMs = 0;
  #busyAt = 0;
  /** When the thread is expected to have finished the deferred work of the started handlers. */
  #bookedUntil = -Infinity;
  /**
   * Set while starts are delayed until `#bookedUntil`. It cancels the timer that ends the delay.
   */
  #cancelWait: (() => void) | undefined = undefined;

  /** `onDue` is called when a delay ends, just before the delayed starts resume. */
  constructor(clock: Clock, onDue: (now: number) => void = () => {}) {
    this.#clock = clock;
    this.#onDue = onDue;
  }

  /**
   * Whether a handler may start now: the current group is not full, and starts are not being
   * delayed.
   */
  get hasRoom(): boolean {
    return this.#groupMs < GROUP_MS && this.#cancelWait === undefined;
  }

  /** Calls `resume` once, when `hasRoom` is true again. */
  whenRoom(resume: () => void): void {
    this.#waiting.add(resume);
  }

  /** Records the start of any handler. */
  onStart(now: number): void {
    this.#lastStartAt = now;
    this.#lastEndAt = undefined;
  }

  /**
   * Records a handler that ended synchronously, so that its time is not counted as microtask time.
   */
  onImmediateEnd(now: number): void {
    this.#lastStartAt = now;
  }

  /**
   * Records that a handler has returned a promise, after its message waited for `waitedMs`. This
   * may delay further starts. Returns the thread time that the handler is expected to use later.
   */
  onAwait(cost: DeferredCost, waitedMs: number, now: number): number {
    if (now - cost.measuredAt > FORGET_MS) cost.microtaskMs = GROUP_MS;
    this.#group.add(cost);
    this.#groupMs += cost.microtaskMs;
    if (this.#groupSize++ === 0) this.#measureGroup();
    // Further handlers are delayed if this one completes a wave (see `WaveCost`). Otherwise its
    // late work is booked, but only while such work keeps the thread busy.
    const pauseMs = cost.wave.onStart(waitedMs, now);
    if (pauseMs !== undefined) this.#waitUntil(this.#bookedUntil = now + pauseMs, now);
    else if (cost.lateMs > 0 && this.#busyMsAt(now) > MIN_BUSY_MS) this.#book(cost, now);
    return cost.microtaskMs + Math.max(cost.lateMs, cost.wave.ms);
  }

  /** Records the end of a handler that had returned a promise, and that ran for `runMs` in all. */
  onEnd(cost: DeferredCost, runMs: number, now: number): void {
    // A handler that ends in the microtasks after its start is measured with its group instead.
    if (runMs < 1 || this.#groupSize > 0) return;
    const { lateMs } = cost;
    if (this.#lastEndAt === undefined) cost.lateMs *= DECAY;
    else cost.observeLate(now - this.#lastEndAt);
    this.#busyMs = Math.min(MAX_BUSY_MS, this.#busyMsAt(now) + cost.lateMs);
    this.#busyAt = this.#lastEndAt = now;
    if (!this.#timingIteration) this.#timeIteration(now);
    // If the work turns out much smaller than expected, the time that was booked for it is
    // released.
    if (cost.lateMs < lateMs / 2 && cost.wave.ms === 0) {
      this.#bookedUntil = Math.min(this.#bookedUntil, now);
    }
    // If the delay of starts is already over, end it here. Its timer may be stuck in the event loop
    // behind other handlers. Waiting for the timer would start handlers in bursts, and leave the
    // thread idle between the bursts.
    if (this.#cancelWait !== undefined && this.#bookedUntil <= now) this.#endWait();
  }

  /** Cancels the timer, and forgets the callbacks that were given to `whenRoom`. */
  close(): void {
    this.#waiting.clear();
    this.#endWait();
  }

  #busyMsAt(now: number): number {
    return Math.max(0, this.#busyMs - BUSY_SHARE * (now - this.#busyAt));
  }

  /**
   * Books thread time for one handler's late work, and delays further starts if too much is booked.
   */
  #book({ lateMs }: DeferredCost, now: number): void {
    const workMs = this.#lastIterationMs > LONG_ITERATION_MS ? SLOWDOWN * lateMs : lateMs;
    this.#bookedUntil = Math.max(this.#bookedUntil, now - AHEAD_MS) + workMs;
    // At least two handlers may start together, so that the gap between their ends can be measured.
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

  /** Measures the rest of this event-loop iteration, and resets `#lastEndAt` when it is over. */
  async #timeIteration(since: number): Promise<void> {
    this.#timingIteration = true;
    await this.#clock.nextTurn();
    this.#lastIterationMs = this.#clock.now() - since;
    this.#timingIteration = false;
    this.#lastEndAt = undefined;
  }

  /** Waits until the group's microtasks have run, and divides their time among its handlers. */
  async #measureGroup(): Promise<void> {
    // This `await` enters a microtask. Called from outside one, `afterMicrotasks` would resolve
    // before the microtasks that are already queued have run.
    await undefined;
    await afterMicrotasks();
    const now = this.#clock.now();
    const eachMs = (now - this.#lastStartAt) / this.#groupSize;
    for (const cost of this.#group) {
      // The estimate rises at once but falls by a factor of 4 at most, so that groups grow
      // gradually.
      cost.microtaskMs = Math.max(eachMs, cost.microtaskMs / 4);
      cost.measuredAt = now;
    }
    if (this.#timingIteration) this.#lastEndAt = now;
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
