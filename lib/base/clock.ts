import { MAX_TIMEOUT_MS } from "./check.ts";
import { clearTimeout, realDate, realNow, setImmediate, setTimeout } from "./real_time.ts";
import { RUNTIME } from "./runtime.ts";

/**
 * A service's source of time and timers. Pass your own as the `clock` option to run a service on
 * virtual time.
 */
export interface Clock {
  /** The time in milliseconds on a monotonic clock. All deadlines are measured on this clock. */
  now(): number;
  /** Milliseconds since the Unix epoch. It is used for the timestamps in messages. */
  wallTime(): number;
  /** Calls `callback` once, after about `delayMs`. Returns a function that cancels the call. */
  schedule(delayMs: number, callback: () => void): () => void;
  /** Yields to the event loop, and resolves once timers and I/O have had a chance to run. */
  nextTurn(): Promise<void>;
}

// The number of event-loop iterations that `nextTurn` must yield to be sure that sockets have been
// polled. While any task is ready to run, Deno polls its sockets only once in 61 iterations, and
// reads them an iteration or two later. An empty iteration takes about a microsecond, so yielding
// this many is cheap.
const ITERATIONS_PER_POLL = RUNTIME === "deno" ? 64 : 1;
// `nextTurn` yields a share of `ITERATIONS_PER_POLL` in proportion to the time since it last
// yielded, so that sockets are polled about once in this many milliseconds. A busy connection
// therefore delays the other sockets by no more than a few milliseconds.
const MS_PER_POLL = 4;

/** The most that `SystemClock.recent` can lag behind the true time. */
export const RECENT_LAG_MS = 1;

/**
 * Two precise readings by `SystemClock.sample` that are closer together than this show that
 * messages are being handled in rapid succession.
 */
const RAPID_MS = 0.05;
/** How many of the following calls of `SystemClock.sample` then use the cheaper `recent`. */
const CHEAP_SAMPLES = 7;

/** The default {@link Clock}, which uses real time. */
export class SystemClock implements Clock {
  #lastYieldAt = 0;
  #latest = 0;
  /** The value of `Date.now` when `recent` last read the precise clock. */
  #date = 0;
  #sampledAt = 0;
  #cheapSamplesLeft = 0;

  now(): number {
    return this.#latest = realNow();
  }

  /**
   * The time, up to a millisecond behind `now` but at half the cost. It reads the precise clock
   * only when `Date.now`, which is cheaper, has changed.
   */
  recent(): number {
    const date = realDate();
    if (date === this.#date) return this.#latest;
    this.#date = date;
    return this.now();
  }

  /** The last value that `now` or `recent` returned. Reading it costs nothing. */
  get latest(): number {
    return this.#latest;
  }

  /**
   * The time, for measuring how long each message takes. Normally it equals `now`. When messages
   * follow each other within microseconds, reading the precise clock would take a tenth of the
   * thread's time, so most calls then return `recent` instead.
   */
  sample(): number {
    if (this.#cheapSamplesLeft > 0) {
      this.#cheapSamplesLeft--;
      return this.recent();
    }
    const now = this.now();
    if (now - this.#sampledAt < RAPID_MS) this.#cheapSamplesLeft = CHEAP_SAMPLES;
    return this.#sampledAt = now;
  }

  wallTime(): number {
    return realDate();
  }

  /**
   * Calls `callback` after `delayMs`, and returns a function that cancels the call. If `background`
   * is true, the timer does not keep the process alive.
   */
  schedule(delayMs: number, callback: () => void, background: boolean = false): () => void {
    // `setTimeout` would fire at once for a delay above the maximum. Callers check the time when
    // they wake, so waking early is harmless.
    const timer = setTimeout(callback, Math.min(Math.ceil(delayMs), MAX_TIMEOUT_MS));
    if (background) timer.unref();
    return () => clearTimeout(timer);
  }

  nextTurn(): Promise<void> {
    const now = this.now();
    let iterations = ITERATIONS_PER_POLL * Math.min(1, (now - this.#lastYieldAt) / MS_PER_POLL);
    this.#lastYieldAt = now;
    return new Promise((resolve) => {
      const onIteration = (): void =>
        void (--iterations > 0 ? setImmediate(onIteration) : resolve());
      setImmediate(onIteration);
    });
  }
}
