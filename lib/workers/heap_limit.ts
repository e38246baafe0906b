import { getHeapStatistics } from "node:v8";
import { setInterval } from "../base/real_time.ts";
import { RUNTIME } from "../base/runtime.ts";

const CHECK_MS = 100;

/**
 * Ends this thread once it has run out of heap. When that happens in a promise's callback, Deno
 * drops the callback, raises the limit and tells nobody. Node needs no such help.
 */
export function enforceHeapLimit(): void {
  if (RUNTIME !== "deno") return;
  const limit = getHeapStatistics().heap_size_limit;
  setInterval(() => {
    if (getHeapStatistics().heap_size_limit > limit) throw new RangeError("Out of heap memory");
  }, CHECK_MS).unref();
}
