import { type Clock, RECENT_LAG_MS, SystemClock } from "./clock.ts";
import { DeadlineQueue, type Timed, UNQUEUED } from "./deadline_queue.ts";
import type { Scope } from "./scope.ts";

/** An action that is scheduled for a deadline. `expire` must not throw. */
export interface Timer extends Timed {
  expire(): void;
}

/** If the runtime's timer fires later than this, the process was stalled: blocked or frozen. */
const LATE_MS = 5;
/**
 * After a stall, timers are postponed in steps of this length while sockets keep delivering data.
 */
const CATCH_UP_STEP_MS = 2;
/**
 * The longest that timers are postponed after a stall. They are also never postponed for longer
 * than the stall itself lasted.
 */
const MAX_CATCH_UP_MS = 500;

/**
 * Runs any number of timers from one runtime timer, which is set for the earliest deadline. The
 * runtime timer does not keep the process alive.
 */
export class Timers {
  /** Set to true by the code that reads sockets, whenever data arrives. See `#catchUp`. */
  dataArrived = false;
  readonly #clock: Clock;
  readonly #scope: Scope;
  readonly #queue = new DeadlineQueue<Timer>();
  /**
   * The deadline for which the runtime timer is set, or `Infinity` if it is not set. It is
   * `-Infinity` while timers are running or are postponed, so that `add` does not set it then.
   */
  #armedFor = Infinity;
  #disarm: (() => void) | undefined;
  #stopped = false;

  constructor(clock: Clock, scope: Scope) {
    this.#scope = scope;
    this.#clock = clock;
  }

  /** The most that `recent` can lag behind the true time. */
  get lagMs(): number {
    return this.#clock instanceof SystemClock ? RECENT_LAG_MS : 0;
  }

  /**
   * The time, at most a millisecond behind and never ahead. It is cheaper than `Clock.now`, and is
   * meant for code that reads the time for every message.
   */
  recent(): number {
    return this.#clock instanceof SystemClock ? this.#clock.recent() : this.#clock.now();
  }

  /** The time, for measuring how long a handler took. See {@link SystemClock.sample}. */
  sample(): number {
    return this.#clock instanceof SystemClock ? this.#clock.sample() : this.#clock.now();
  }

  /**
   * The last time that was read from the clock, which may be arbitrarily old. Use it only directly
   * after code that has read the clock.
   */
  latest(): number {
    return this.#clock instanceof SystemClock ? this.#clock.latest : this.#clock.now();
  }

  add(timer: Timer): void {
    this.#queue.add(timer);
    if (timer.deadline < this.#armedFor) this.#arm(timer.deadline);
  }

  /**
   * Cancels a timer. The runtime timer stays set, since one needless wake-up costs less than
   * resetting it for every message.
   */
  cancel(timer: Timer | undefined): void {
    if (timer !== undefined) this.#queue.remove(timer);
  }

  at(deadline: number, expire: () => void): Timer {
    const timer = { deadline, slot: UNQUEUED, expire };
    this.add(timer);
    return timer;
  }

  after(delayMs: number, expire: () => void): Timer {
    return this.at(this.#clock.now() + delayMs, expire);
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /**
   * Settles as `work` does, but rejects if `timeoutMs` passes or `signal` aborts first. `what`
   * names the work in the timeout's error.
   */
  limit<T>(work: Promise<T>, timeoutMs: number, what: string, signal: AbortSignal): Promise<T> {
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    const timer = this.after(timeoutMs, () => {
      reject(new DOMException(`${what} took more than ${timeoutMs} ms`, "TimeoutError"));
    });
    const onAbort = (): void => reject(signal.reason);
    if (signal.aborted) onAbort();
    signal.addEventListener("abort", onAbort);
    work.then(resolve, reject);
    return promise.finally(() => {
      this.cancel(timer);
      signal.removeEventListener("abort", onAbort);
    });
  }

  /** Whether `stop` has been called. A timer that is added after that never fires. */
  get stopped(): boolean {
    return this.#stopped;
  }

  /** Runs every timer whose deadline is at or before `now`. */
  runDue(now: number): void {
    for (let timer; (timer = this.#queue.takeDue(now)) !== undefined;) timer.expire();
  }

  /** Runs all remaining timers at once, so that nothing waits for ever, and schedules no more. */
  stop(): void {
    this.#stopped = true;
    this.#disarm?.();
    const left: Timer[] = [];
    for (let timer; (timer = this.#queue.takeDue(Infinity)) !== undefined;) left.push(timer);
    for (const timer of left) timer.expire();
  }

  #arm(deadline: number): void {
    if (this.#stopped) return;
    this.#disarm?.();
    this.#armedFor = deadline;
    const armedAt = this.#clock.now();
    this.#schedule(Math.max(0, deadline - armedAt), () => {
      const now = this.#clock.now();
      const lateMs = now - Math.max(deadline, armedAt);
      if (lateMs > LATE_MS) this.#catchUp(now + Math.min(lateMs, MAX_CATCH_UP_MS));
      else this.#fire();
    });
  }

  /**
   * Postpones the timers after a stall, until sockets stop delivering data or the time is `until`.
   * A reply that arrived during the stall was on time, so it must be read before its request times
   * out.
   */
  #catchUp(until: number): void {
    this.dataArrived = false;
    this.#armedFor = -Infinity;
    this.#schedule(CATCH_UP_STEP_MS, async () => {
      await this.#clock.nextTurn();
      if (this.#stopped) return;
      if (this.dataArrived && this.#clock.now() < until) this.#catchUp(until);
      else this.#fire();
    });
  }

  #fire(): void {
    this.#disarm = undefined;
    this.#armedFor = -Infinity;
    this.#scope.run(() => this.runDue(this.#clock.now()));
    this.#armedFor = Infinity;
    if (this.#queue.bound < Infinity) this.#arm(this.#queue.bound);
  }

  #schedule(delayMs: number, callback: () => void): void {
    const clock = this.#clock;
    this.#disarm = clock instanceof SystemClock
      ? clock.schedule(delayMs, callback, true)
      : clock.schedule(delayMs, callback);
  }
}
