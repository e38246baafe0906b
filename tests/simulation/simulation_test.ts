import assert from "node:assert/strict";
import { FAULTS } from "./faults.ts";
import { simulate } from "./simulation.ts";
import { test } from "../support/test.ts";

const ENDINGS = [
  ...["one-way", "OK", "TIMEOUT", "CLOSED", "NODE_DOWN", "OVERLOADED", "refused"],
  ...["SERIALIZATION", "UNKNOWN", "AbortError", "asked at peerUp"],
  ...["whole stream", "cut stream", "whole feed", "cut feed", "unrun feed", "whole topic"],
];

test("240 seeds of the cluster simulation keep every promise, and meet every fault and outcome", {
  permissions: "none",
}, async () => {
  const met = new Set();
  for (let seed = 1; seed <= 240; seed++) {
    const { violations, seen } = await simulate(seed);
    assert.deepEqual(violations, [], `Replay it with: deno task simulate --seed ${seed}`);
    for (const what of Object.keys(seen)) met.add(what);
  }
  assert.deepEqual(met, new Set([...ENDINGS, ...Object.keys(FAULTS)]));
});

test("a seed replays exactly", { permissions: "none" }, async () => {
  const { log } = await simulate(7);
  assert.notDeepEqual((await simulate(19)).log, log);
  assert.deepEqual((await simulate(7)).log, log);
});
