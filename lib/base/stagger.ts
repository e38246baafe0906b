import type { Timer, Timers } from "./timers.ts";

/** How to run attempts side by side. */
export interface Staggering<T> {
  /** How long an attempt has before the next one starts beside it. */
  readonly delayMs: number;
  /** Whether one failure ends them all. Otherwise it starts the next at once. */
  readonly failTogether?: boolean;
  /** Takes a result that came too late. */
  discard(result: T): void;
}

/**
 * Resolves as the first attempt that succeeds, and aborts the others, as RFC 8305 has it. If all
 * fail, it rejects with the error of the first.
 */
export function stagger<T>(
  timers: Timers,
  attempts: readonly ((signal: AbortSignal) => Promise<T>)[],
  { delayMs, failTogether, discard }: Staggering<T>,
  signal: AbortSignal,
): Promise<T> {
  const { promise, resolve, reject } = Promise.withResolvers<T>();
  const running = new Set<AbortController>();
  const errors: unknown[] = [];
  let started = 0;
  let ended = false;
  let timer: Timer | undefined;
  const end = (): void => {
    ended = true;
    timers.cancel(timer);
    signal.removeEventListener("abort", onAbort);
    for (const attempt of running) attempt.abort(signal.reason);
  };
  const onAbort = (): void => (end(), reject(signal.reason));
  const start = async (): Promise<void> => {
    const index = started++;
    const attempt = new AbortController();
    running.add(attempt);
    timers.cancel(timer);
    if (started < attempts.length) timer = timers.after(delayMs, start);
    try {
      const result = await attempts[index](attempt.signal).finally(() => running.delete(attempt));
      if (ended) return discard(result);
      end();
      resolve(result);
    } catch (error) {
      errors[index] = error;
      if (ended) return;
      if (started < attempts.length && !failTogether) return void start();
      if (running.size > 0 && !failTogether) return;
      end();
      reject(failTogether ? error : errors[0]);
    }
  };
  signal.addEventListener("abort", onAbort);
  if (signal.aborted) onAbort();
  else start();
  return promise;
}
