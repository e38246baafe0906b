import { type Clock, RECENT_LAG_MS, SystemClock } from "./clock.ts";
import { DeadlineQueue, type Timed, UNQUEUED } from "./deadline_queue.ts";
import type { Scope } from "./scope.ts";

/** Work to do at a deadline. `expire` must not throw. */
export interface Timer extends Timed {
  expire(): void;
}

/** A timer that rings later than this shows that the process was held up. */
const LATE_MS = 5;
/** After a hold-up, sockets are read in steps of this long, for at most the second time. */
const CATCH_UP_STEP_MS = 2;
const MAX_CATCH_UP_MS = 500;

/** All the deadlines of one service, behind one platform timer. It does not hold the process open. */
export class Timers {
  /** Set by whoever reads from a socket. */
  heard = false;
  readonly #clock: Clock;
  readonly #scope: Scope;
  readonly #queue = new DeadlineQueue<Timer>();
  #armedFor = Infinity;
  #disarm: (() => void) | undefined;
  #stopped = false;

  constructor(clock: Clock, scope: Scope) {
    this.#scope = scope;
    this.#clock = clock;
  }

  /** How far `recent` may be behind. */
  get lagMs(): number {
    return this.#clock instanceof SystemClock ? RECENT_LAG_MS : 0;
  }

  /** The time to within a millisecond, never ahead, for where it is read for every message. */
  recent(): number {
    return this.#clock instanceof SystemClock ? this.#clock.recent() : this.#clock.now();
  }

  /** The time at which a handler has ended. See {@link SystemClock.sample}. */
  sample(): number {
    return this.#clock instanceof SystemClock ? this.#clock.sample() : this.#clock.now();
  }

  /** The time when it was last read, for code that knows that this was just now. */
  latest(): number {
    return this.#clock instanceof SystemClock ? this.#clock.latest : this.#clock.now();
  }

  add(timer: Timer): void {
    this.#queue.add(timer);
    if (timer.deadline < this.#armedFor) this.#arm(timer.deadline);
  }

  /** Leaves the platform timer armed: one idle wake-up is cheaper than re-arming per message. */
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

  /** Settles as `work` does, unless `timeoutMs` passes or `signal` aborts first. */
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

  /** Runs every timer that is due. */
  runDue(now: number): void {
    for (let timer; (timer = this.#queue.takeDue(now)) !== undefined;) timer.expire();
  }

  /** Runs the timers that are left, so that nothing waits for ever, and arms no more. */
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
      else this.#ring();
    });
  }

  /** What arrived while the process was held up came in time, so it is read before any deadline is missed. */
  #catchUp(until: number): void {
    this.heard = false;
    this.#armedFor = -Infinity;
    this.#schedule(CATCH_UP_STEP_MS, async () => {
      await this.#clock.nextTurn();
      if (this.#stopped) return;
      if (this.heard && this.#clock.now() < until) this.#catchUp(until);
      else this.#ring();
    });
  }

  #ring(): void {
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
