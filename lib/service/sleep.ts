import { checkDuration, checkKeys, invalid } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";

/** What `sleep` takes besides the time. */
export interface SleepOptions {
  /** Ends the wait, which then rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** Waits on a clock. A service's own timers will not do: they all ring when it shuts down. */
export function sleep(clock: Clock, ms: number, options: SleepOptions): Promise<void> {
  return new Promise((resolve, reject) => {
    checkDuration("The time to sleep", ms);
    checkKeys("The options object", options, ["signal"]);
    const { signal } = options;
    if (signal !== undefined && typeof signal?.throwIfAborted !== "function") {
      invalid("signal", "an AbortSignal", signal);
    }
    signal?.throwIfAborted();
    const cancel = clock.schedule(ms, () => {
      signal?.removeEventListener("abort", onAbort);
      resolve();
    });
    const onAbort = (): void => {
      cancel();
      reject(signal!.reason);
    };
    signal?.addEventListener("abort", onAbort, { once: true });
  });
}
