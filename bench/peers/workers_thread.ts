// The handler of the contender in workers.ts, and the module that its threads run.

import { isMainThread } from "node:worker_threads";
import { bytes, defineVerb } from "../../mod.ts";
import { serve } from "../../lib/workers/mod.ts";

/** By the milliseconds that their handlers take. */
export const WORK = new Map([0, 5, 200].map((ms, index) => [
  ms,
  defineVerb({ id: 1010 + index, name: `WORK_${ms}`, request: bytes, response: bytes }),
]));

function compute(rounds: number): number {
  let state = 1;
  for (let i = 0; i < rounds; i++) state = Math.imul(state, 1103515245) + 12345 ^ state >>> 7;
  return state;
}

/** The best of many tries, so that a moment without a core does not count. */
function roundsPerMs(): number {
  const times = Array.from({ length: 100 }, () => {
    const start = performance.now();
    sink ^= compute(500_000);
    return performance.now() - start;
  });
  return 500_000 / Math.min(...times);
}

let sink = 0;
let speed: number | undefined;

/** A fixed amount of work, since spinning on the clock would count time without a core as progress. */
export function handlerOf(ms: number): (payload: Uint8Array) => Uint8Array {
  const rounds = Math.round(ms * (speed ??= roundsPerMs()));
  return (payload) => (sink ^= compute(rounds), payload);
}

if (!isMainThread) {
  serve((stage) => WORK.forEach((verb, ms) => stage.handle(verb, handlerOf(ms))));
}
