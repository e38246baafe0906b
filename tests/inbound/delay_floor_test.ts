import assert from "node:assert/strict";
import { DelayFloor } from "../../lib/inbound/reading/delay_floor.ts";
import { test } from "../support/test.ts";

/** The total rise that is found in 10 s of messages with a timeout of 1 s. */
function riseOf(lagAt: (now: number) => number) {
  const floor = new DelayFloor();
  let riseMs = 0;
  for (let now = 0; now < 10_000; now += 50) riseMs += floor.riseMs(lagAt(now) - riseMs, 1000, now);
  return riseMs;
}

test("a steady lag is the network's own delay, jitter or not", () => {
  assert.equal(riseOf(() => 60), 60);
  assert.equal(riseOf((now) => 60 + now % 200 / 5), 60);
});

test("a lag that grows, shrinks, or is most of the timeout is a queue", () => {
  for (const lagAt of [(now: number) => now / 100, (now: number) => 200 - now / 100, () => 700]) {
    assert.equal(riseOf(lagAt), 0);
  }
});
