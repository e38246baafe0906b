import { afterMicrotasks } from "../wire/pace.ts";

/** A stall is long at this share of a message's life, within these bounds. */
const LONG_SHARE = 0.25;
const MIN_LONG_MS = 100;
const MAX_LONG_MS = 250;

/** How often the thread is looked at while there is no limit. So much of a stall may be missed. */
export const EVERY_MS = 25;

/** A timer that is less late than this shows no stall. */
const MIN_STALL_MS = 5;

/** A batch may stall the thread for this long, or many times as long as it leaves it idle, up to a share of a life. */
const SHORT_MS = 40;
const PER_IDLE_MS = 20;
const LIFE_SHARE = 0.4;

/** How long a stall that was other work is remembered. */
const FLOOR_KEPT_MS = 5000;

/** A batch whose handlers go on running is over after a long idle time, or after this many stalls. */
const MAX_STALLS = 5;

/** A limit ends once no batch has reached it for this long. */
const UNUSED_MS = 1000;

/** Fewer handlers than this are not blamed for a stall. */
export const SEVERAL = 3;

/** What a full batch has done to the thread. */
interface Effect {
  readonly size: number;
  stallMs: number;
  stalls: number;
}

/**
 * Has a verb's handlers start in batches, once a long stall has followed their starts. Those that
 * compute after an `await` start in no time, so otherwise all that arrive would start, and their
 * work would queue where nothing can be shed or go first.
 *
 * Nothing says whose work a stall is. So batches shrink only while that shortens the stalls, and
 * otherwise they grow until the limit is of no more use.
 */
export class HandlerBatch {
  limit = Infinity;
  /** Counts the batches, so that a handler can say which was its own. */
  number = 0;
  /** How many of this batch's handlers are running. */
  running = 0;
  /** Whether a `StallWatch` has it. */
  watched = false;
  /** How many have started. With no limit, how many were running after the last start. */
  #size = 0;
  #beganAt = -Infinity;
  #startedAt = 0;
  #lifeMs = 0;
  #effect: Effect | undefined = undefined;
  /** That of the last batch, if it was too much. */
  #excess: Effect | undefined = undefined;
  /** A stall that smaller batches have not shortened. */
  #floor = { ms: 0, at: -Infinity };
  #lastStall = { size: 0, stallMs: 0, at: -Infinity };
  /** Those who wait to start a handler, in turn, and the one whose turn it is. */
  readonly #waiting = new Map<object, () => void>();
  #turnOf: object | undefined = undefined;
  #resuming = false;

  /** About how long one handler keeps the thread, while there is a limit. */
  get costMs(): number {
    return SHORT_MS / this.limit;
  }

  mayStart(starter: object): boolean {
    return this.#size < this.limit && (this.#waiting.size === 0 || this.#turnOf === starter);
  }

  /** Resolves when the starter may start one. */
  wait(starter: object): Promise<void> {
    const turn = new Promise<void>((resolve) => this.#waiting.set(starter, resolve));
    this.#resume();
    return turn;
  }

  onStart(lifeMs: number, now: number): void {
    if (this.#size < this.limit && now - this.#beganAt > UNUSED_MS) this.lift(now);
    if (this.#size < this.limit) this.#startedAt = now;
    this.running++;
    this.#size = this.limit === Infinity ? this.running : this.#size + 1;
    this.#lifeMs = Math.max(this.#lifeMs, lifeMs);
    this.#turnOf = undefined;
  }

  /** Notes the end of a handler that has started in the batch with this number. */
  onEnd(number: number): void {
    if (number === this.number) this.running--;
  }

  /** Notes that the thread is free, after a stall of this length. */
  onFree(stallMs: number, now: number): void {
    const longMs = Math.min(Math.max(LONG_SHARE * this.#lifeMs, MIN_LONG_MS), MAX_LONG_MS);
    const size = this.#size;
    if (this.#isToBlame(stallMs, longMs, now)) {
      this.limit = size;
      this.#startedAt = now - stallMs;
    }
    if (size < this.limit) {
      if (this.limit < Infinity && now - this.#beganAt > UNUSED_MS) this.lift(now);
      return;
    }
    const effect = this.#effect ??= { size, stallMs: 0, stalls: 0 };
    effect.stallMs += stallMs;
    if (stallMs > SHORT_MS) effect.stalls++;
    const idleMs = now - this.#startedAt - effect.stallMs;
    if (this.running > size / 4 && idleMs < longMs && effect.stalls < MAX_STALLS) return;
    this.#begin(this.#limitAfter(effect, idleMs, longMs, now), now);
  }

  /** Ends the limit. */
  lift(now: number): void {
    this.#excess = undefined;
    this.#begin(Infinity, now);
  }

  /**
   * Whether a stall ends a batch early. It must be long and follow another, and either have grown
   * with the number of handlers, or be long enough to cost requests.
   */
  #isToBlame(stallMs: number, longMs: number, now: number): boolean {
    const [size, last] = [this.#size, this.#lastStall];
    if (stallMs < MIN_STALL_MS || size >= this.limit) return false;
    const floorMs = this.#floorAt(now);
    if (stallMs > floorMs / 2 && floorMs > 0) this.#floor.at = now;
    // A short one right after a long one is only the rest of that.
    if (stallMs < last.stallMs / 2 && now - last.at < last.stallMs / 2) return false;
    this.#lastStall = { size, stallMs, at: now };
    if (size < SEVERAL || stallMs <= Math.max(longMs, 1.5 * floorMs)) return false;
    if (now - stallMs - this.#startedAt > longMs || now - last.at > 2 * stallMs) return false;
    const growth = stallMs / (last.stallMs + EVERY_MS);
    const grown = stallMs > 1.1 * last.stallMs && size > last.size * Math.max(1, growth / 2);
    return grown || stallMs > this.#lifeMs / 2 && last.stallMs > SHORT_MS;
  }

  #floorAt(now: number): number {
    return now - this.#floor.at < FLOOR_KEPT_MS ? this.#floor.ms : 0;
  }

  #limitAfter(effect: Effect, idleMs: number, longMs: number, now: number): number {
    const { size, stallMs } = effect;
    const [last, floorMs] = [this.#excess, this.#floorAt(now)];
    const idleCostMs = Math.min(PER_IDLE_MS * idleMs, LIFE_SHARE * this.#lifeMs);
    const allowedMs = Math.max(SHORT_MS, idleCostMs, 1.5 * floorMs);
    this.#excess = undefined;
    // No stall at all says that the last one was not theirs.
    if (stallMs < MIN_STALL_MS) return Math.max(2 * size, last?.size ?? 0);
    if (stallMs <= allowedMs) {
      return size * (stallMs < Math.max(allowedMs / 2, 1.2 * floorMs) ? 2 : 1.2);
    }
    const inVain = last !== undefined && size < 0.7 * last.size && stallMs > 0.8 * last.stallMs;
    if (inVain || size === 1) {
      this.#floor = { ms: stallMs, at: now };
      return inVain && size < last.size / 2 && stallMs > longMs ? Infinity : 2 * size;
    }
    this.#excess = effect;
    return Math.max(1, Math.floor(0.6 * size * allowedMs / stallMs));
  }

  #begin(limit: number, now: number): void {
    this.limit = Math.ceil(limit);
    this.number++;
    this.running = this.#size = this.#lifeMs = 0;
    this.#effect = undefined;
    this.#beganAt = now;
    this.#resume();
  }

  async #resume(): Promise<void> {
    if (this.#resuming) return;
    this.#resuming = true;
    for (const [starter, resume] of this.#waiting) {
      if (this.#size >= this.limit) break;
      this.#waiting.delete(this.#turnOf = starter);
      resume();
      await afterMicrotasks();
    }
    this.#resuming = false;
  }
}
