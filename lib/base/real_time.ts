// The runtime's real timers and clocks, captured when this module loads. An application's tests may
// install fake timers, but sockets and threads still run in real time. So the library always
// imports these functions from here, and never uses the globals.

import process from "node:process";
import timers from "node:timers";

/**
 * Returns `owner[name]`, or the original function if a fake had been installed before this module
 * loaded. Sinon's fake timers, which Jest and Vitest also use, keep each original on their `clock`
 * object, under its name with an underscore in front.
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

/**
 * The real `performance.now`. If `performance` has already been faked, the original is not
 * available, so the slower `process.hrtime` is used instead.
 */
export const realNow: () => number = "clock" in performance
  ? hrtimeMs
  : performance.now.bind(performance);
