import { setImmediate } from "node:timers";
import { MAX_TIMEOUT_MS } from "./util/check.ts";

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

/** The platform's clock. */
export const systemClock: Clock = {
  now: (): number => performance.now(),
  wallTime: (): number => Date.now(),
  schedule(delayMs: number, callback: () => void): () => void {
    // A longer delay would fire at once. Callers check the time, so waking early is harmless.
    const timer = setTimeout(callback, Math.min(Math.ceil(delayMs), MAX_TIMEOUT_MS));
    return () => clearTimeout(timer);
  },
  nextTurn: (): Promise<void> => new Promise((resolve) => setImmediate(resolve)),
};
