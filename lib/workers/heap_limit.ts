import { getHeapStatistics } from "node:v8";
import { setInterval } from "../base/real_time.ts";
import { RUNTIME } from "../base/runtime.ts";

/** How often the heap's limit is checked. It bounds how long a broken thread goes on running. */
const CHECK_MS = 100;

/**
 * Ends this worker thread, with an uncaught error, once it has run out of heap. If that happens in
 * a promise's callback, Deno abandons the callback, raises the heap's limit and reports nothing. A
 * raised limit is therefore the sign to look for. Node ends such a thread by itself.
 */
export function enforceHeapLimit(): void {
  if (RUNTIME !== "deno") return;
  const limit = getHeapStatistics().heap_size_limit;
  setInterval(() => {
    if (getHeapStatistics().heap_size_limit > limit) throw new RangeError("Out of heap memory");
  }, CHECK_MS).unref();
}
