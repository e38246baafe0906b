import type { Clock } from "../base/clock.ts";

/** A cost below this counts as none. A cost halves in this time, unless it is measured again. */
const MIN_COST_MS = 0.1;
const HALF_LIFE_MS = 250;

/** The share of its cost that a handler books. It is less than all, so that the thread is kept busy. */
const BOOKED_SHARE = 0.8;

/** Handlers that start together may compute for this long, or else may be this many. */
const BATCH_MS = 20;
const BATCH_SIZE = 5;

/** The thread may idle for one `await` between batches, so a batch may also last this many, up to a limit. */
const BATCH_AWAITS = 20;
const MAX_BATCH_MS = 200;

/** How often a timer checks on the thread: while it is being booked, and while several handlers run. */
const CLOSE_TICK_MS = 2;
const TICK_MS = 10;
const SEVERAL = 3;

/** Once no handler has started or ended for this long, the load is over and its costs are forgotten. */
const IDLE_MS = 250;

/** A stall is long if it takes this long, and this share of a message's life. */
const LONG_STALL_MS = 200;
const LONG_STALL_SHARE = 0.25;

/** What counts as more than before. */
const GROWTH = 1.3;

/** How long a verb's handler keeps the thread after an `await`. */
export class DeferredCost {
  ms = 0;
  measuredAt = 0;
  /** About the least time that one has awaited. */
  awaitMs = 0;
}

/** The timer that shows a busy thread. */
interface Tick {
  readonly dueAt: number;
  readonly cancel: () => void;
  /** How far its overdue time has been put down to handlers, and the most that one has got. */
  countedTo: number;
  longestMs: number | undefined;
}

/**
 * Books a thread for what handlers compute after an `await`. They start in no time, so all that
 * arrive would start, and their work would queue where nothing can be shed or go first.
 *
 * Nothing says when a handler resumes. But while a timer is overdue the thread has not idled, so
 * the time from one handler's end to the next is the cost of its verb. Handlers that do not end
 * right after computing show only as a stall, which gives one cost for all verbs.
 */
export class Bookings {
  /** No handler should start before this time. */
  until = -Infinity;
  readonly #clock: Clock;
  readonly #ofAll = new DeferredCost();
  #tick: Tick | undefined = undefined;
  #running = 0;
  #activeAt = -Infinity;
  #loadSince = 0;
  /** The handlers that have started since the last stall, at most as many as were then running. */
  #starts = 0;
  #lastLifeMs = 0;
  #lastStall = { endedAt: -Infinity, ms: 0, starts: 0 };

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Books the thread for a handler that has returned a promise, and returns its likely cost. */
  onStart(cost: DeferredCost, lifeMs: number, now: number): number {
    const tick = this.#tick;
    if (tick === undefined && now - this.#activeAt > IDLE_MS) this.#loadSince = now;
    this.#activeAt = now;
    this.#lastLifeMs = lifeMs;
    this.#running++;
    if (tick === undefined ? this.#running >= SEVERAL : now > tick.dueAt + TICK_MS) this.#onTick();
    this.#starts = Math.min(this.#starts + 1, this.#running);
    const ms = Math.max(this.#msOf(cost, now), this.#msOf(this.#ofAll, now));
    if (ms === 0) return 0;
    const awaitsMs = Math.min(BATCH_AWAITS * cost.awaitMs, MAX_BATCH_MS);
    const batchMs = Math.max(BATCH_MS, BATCH_SIZE * ms, awaitsMs);
    this.until = Math.max(this.until, now - batchMs) + BOOKED_SHARE * ms;
    return ms;
  }

  /** Notes that such a handler has ended. */
  onEnd(cost: DeferredCost, startedAt: number, now: number): void {
    const tick = this.#tick;
    this.#running--;
    this.#activeAt = now;
    if (tick === undefined) return;
    const costMs = this.#msOf(cost, now);
    // One that does not compute last spends its `await`s in the others' stalls.
    if (costMs <= this.#msOf(this.#ofAll, now) / 2) cost.awaitMs = 0;
    else cost.awaitMs = Math.max(0, Math.min(now - startedAt - costMs, cost.awaitMs + 0.1));
    if (now < tick.dueAt) return;
    const { longestMs } = tick;
    const ms = now - tick.countedTo;
    tick.countedTo = now;
    tick.longestMs = Math.max(ms, longestMs ?? 0);
    // The longest is left out, since it may be a collection or other work.
    if (longestMs === undefined) return;
    const sampleMs = Math.min(ms, longestMs);
    cost.ms = costMs === 0 ? sampleMs : costMs + (sampleMs - costMs) / 8;
    cost.measuredAt = now;
  }

  /** Frees the thread, and leaves no timer. */
  close(): void {
    this.#tick?.cancel();
    this.until = -Infinity;
  }

  #msOf(cost: DeferredCost, now: number): number {
    if (cost.ms === 0 || cost.measuredAt < this.#loadSince) return 0;
    const ms = cost.ms / 2 ** Math.floor(Math.max(0, now - cost.measuredAt) / HALF_LIFE_MS);
    return ms >= MIN_COST_MS ? ms : cost.ms = 0;
  }

  /** A service's timers would not do here: after a hold-up they ring late on purpose. */
  readonly #onTick = (): void => {
    const now = this.#clock.now();
    const stallMs = now - (this.#tick?.dueAt ?? now);
    this.#tick?.cancel();
    if (stallMs > TICK_MS) this.#onStall(stallMs, now);
    else if (now - this.#activeAt > IDLE_MS) return void (this.#tick = undefined);
    const delayMs = now - this.until < IDLE_MS ? CLOSE_TICK_MS : TICK_MS;
    const cancel = this.#clock.schedule(delayMs, this.#onTick);
    this.#tick = { dueAt: now + delayMs, cancel, countedTo: now + delayMs, longestMs: undefined };
  };

  /**
   * A stall may be other work too. So it counts only right after another: at first if it is long,
   * and from then on if it has grown with the number of starts.
   */
  #onStall(ms: number, now: number): void {
    const [cost, last, starts] = [this.#ofAll, this.#lastStall, this.#starts];
    this.#starts = 0;
    if (starts < SEVERAL) return;
    this.#lastStall = { endedAt: now, ms, starts };
    const long = ms > Math.max(LONG_STALL_MS, LONG_STALL_SHARE * this.#lastLifeMs);
    const grown = ms > GROWTH * last.ms && starts > GROWTH * last.starts;
    if (now - last.endedAt > 2 * ms || !(long || grown && this.#msOf(cost, now) > 0)) return;
    cost.ms = Math.min(ms / starts, last.ms / last.starts);
    cost.measuredAt = now;
  }
}
