import { checkDuration, checkKeys, invalid } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";

/** The options of `MessagingService.sleep`. */
export interface SleepOptions {
  /** Ends the wait early. The promise then rejects with the signal's reason. */
  signal?: AbortSignal;
}

/**
 * Waits for `ms` on a clock. It does not use the service's `Timers`, because those all fire early
 * when the service shuts down.
 */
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
