// The platform's timers and clocks, kept from the start. An application's tests may install fake
// ones, but sockets and threads go on in real time, so the library takes these from here alone.

import process from "node:process";
import timers from "node:timers";

/**
 * `owner[name]`, or what it replaced if it is a fake already. Sinon's fakes, which Jest and Vitest
 * use too, keep the originals on their clock.
 */
function real<T, K extends keyof T & string>(owner: T, name: K): T[K] {
  const { clock } = owner[name] as { clock?: Record<string, T[K]> };
  return clock?.[`_${name}`] ?? owner[name];
}

/** The real `setTimeout`. */
export const setTimeout: typeof timers.setTimeout = real(timers, "setTimeout");
/** The real `clearTimeout`. */
export const clearTimeout: typeof timers.clearTimeout = real(timers, "clearTimeout");
/** The real `setInterval`. */
export const setInterval: typeof timers.setInterval = real(timers, "setInterval");
/** The real `clearInterval`. */
export const clearInterval: typeof timers.clearInterval = real(timers, "clearInterval");
/** The real `setImmediate`. */
export const setImmediate: typeof timers.setImmediate = real(timers, "setImmediate");
/** The real `process.nextTick`. */
export const nextTick: (callback: () => void) => void = real(process, "nextTick");
/** The real `Date.now`. */
export const realDate: () => number = real(globalThis, "Date").now;

const hrtime: () => [seconds: number, nanoseconds: number] = real(process, "hrtime");

function hrtimeMs(): number {
  const [seconds, nanoseconds] = hrtime();
  return seconds * 1e3 + nanoseconds / 1e6;
}

/** The real `performance.now`. A fake one keeps no original, so a slower clock stands in then. */
export const realNow: () => number = "clock" in performance
  ? hrtimeMs
  : performance.now.bind(performance);
