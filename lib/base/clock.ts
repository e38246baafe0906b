import { MAX_TIMEOUT_MS } from "./check.ts";
import { clearTimeout, realDate, realNow, setImmediate, setTimeout } from "./real_time.ts";
import { RUNTIME } from "./runtime.ts";

/** A service's source of time. Replace it to run a cluster on virtual time. */
export interface Clock {
  /** Milliseconds on a clock that never goes back. All deadlines use it. */
  now(): number;
  /** Milliseconds since the epoch, for the timestamps on the wire. */
  wallTime(): number;
  /** Calls `callback` once, after about `delayMs`. Returns a function that cancels the call. */
  schedule(delayMs: number, callback: () => void): () => void;
  /** Resolves once timers and other sockets have had a turn. */
  nextTurn(): Promise<void>;
}

// While anything is ready to run, Deno looks for sockets that have become ready only once in 61
// turns of its event loop, and reads them a turn or two later. A turn with no work takes about a
// microsecond, so a busy connection passes up enough of them to keep the others from waiting more
// than a few milliseconds.
const TURNS_PER_POLL = RUNTIME === "deno" ? 64 : 1;
const MS_PER_POLL = 4;

/** How far `SystemClock.recent` may be behind. */
export const RECENT_LAG_MS = 1;

/** When `SystemClock.sample` is called twice within this time, its next calls read the cheaper clock. */
const RAPID_MS = 0.05;
const CHEAP_SAMPLES = 7;

/** The platform's clock. */
export class SystemClock implements Clock {
  #lastTurnAt = 0;
  #latest = 0;
  #date = 0;
  #sampledAt = 0;
  #cheapSamplesLeft = 0;

  now(): number {
    return this.#latest = realNow();
  }

  /** Up to a millisecond behind `now`, at half its cost: the date is cheaper to read. */
  recent(): number {
    const date = realDate();
    if (date === this.#date) return this.#latest;
    this.#date = date;
    return this.now();
  }

  /** What `now` or `recent` has returned last. */
  get latest(): number {
    return this.#latest;
  }

  /**
   * The time, for timing each message. It is `now`, except while messages follow each other within
   * microseconds. The precise clock would then take a tenth of the thread, so most calls get `recent`.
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

  /** With `background`, the timer does not hold the process open. */
  schedule(delayMs: number, callback: () => void, background: boolean = false): () => void {
    // A longer delay would fire at once. Callers check the time, so waking early is harmless.
    const timer = setTimeout(callback, Math.min(Math.ceil(delayMs), MAX_TIMEOUT_MS));
    if (background) timer.unref();
    return () => clearTimeout(timer);
  }

  nextTurn(): Promise<void> {
    const now = this.now();
    let turns = TURNS_PER_POLL * Math.min(1, (now - this.#lastTurnAt) / MS_PER_POLL);
    this.#lastTurnAt = now;
    return new Promise((resolve) => {
      const onTurn = (): void => void (--turns > 0 ? setImmediate(onTurn) : resolve());
      setImmediate(onTurn);
    });
  }
}
