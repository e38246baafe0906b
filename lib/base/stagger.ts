import type { Timer, Timers } from "./timers.ts";

/** The options of {@link stagger}. */
export interface StaggerOptions<T> {
  /** How long an attempt runs before the next attempt is started alongside it. */
  readonly delayMs: number;
  /**
   * If true, the first failure aborts all attempts. Otherwise a failure starts the next attempt at
   * once.
   */
  readonly failTogether?: boolean;
  /**
   * Disposes of a result that arrives after the race has ended, for example by closing a socket.
   */
  discard(result: T): void;
}

/**
 * Races attempts with staggered starts, as in Happy Eyeballs (RFC 8305). Resolves to the result of
 * the first attempt that succeeds, and aborts the others. If all attempts fail, it rejects with the
 * error of `attempts[0]`.
 */
export function stagger<T>(
  timers: Timers,
  attempts: readonly ((signal: AbortSignal) => Promise<T>)[],
  { delayMs, failTogether, discard }: StaggerOptions<T>,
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
