import assert from "node:assert/strict";
import { simulate } from "./simulation.ts";
import { test } from "../support/test.ts";

test("40 seeds of the cluster simulation keep every promise, and meet every outcome", {
  permissions: "none",
}, async () => {
  const outcomes = new Set();
  for (let seed = 1; seed <= 40; seed++) {
    for (const sent of (await simulate(seed)).sent) outcomes.add(sent.outcomes[0]);
  }
  assert.deepEqual(
    outcomes,
    new Set([
      undefined,
      "OK",
      "TIMEOUT",
      "CLOSED",
      "NODE_DOWN",
      "OVERLOADED",
      "SERIALIZATION",
      "UNKNOWN",
      "AbortError",
    ]),
  );
});

test("a seed replays exactly", { permissions: "none" }, async () => {
  const { log } = await simulate(7);
  assert.notDeepEqual((await simulate(8)).log, log);
  assert.deepEqual((await simulate(7)).log, log);
});
