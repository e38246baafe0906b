import { type Clock, RECENT_LAG_MS, SystemClock } from "./clock.ts";
import { DeadlineQueue, type Timed, UNQUEUED } from "./deadline_queue.ts";
import type { Scope } from "./scope.ts";

/** Work to do at a deadline. `expire` must not throw. */
export interface Timer extends Timed {
  expire(): void;
}

/** All the deadlines of one service, behind one platform timer. */
export class Timers {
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

  /** Resolves once `done` holds or `timeoutMs` has passed. For the rare waits of closing down. */
  async until(done: () => boolean, timeoutMs: number): Promise<void> {
    const deadline = this.#clock.now() + timeoutMs;
    while (!done() && !this.#stopped && this.#clock.now() < deadline) await this.sleep(2);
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
    this.#disarm = this.#clock.schedule(Math.max(0, deadline - this.#clock.now()), () => {
      this.#disarm = undefined;
      this.#scope.run(() => this.runDue(this.#clock.now()));
      this.#armedFor = Infinity;
      if (this.#queue.bound < Infinity) this.#arm(this.#queue.bound);
    });
  }
}
