import assert from "node:assert/strict";
import { MessagingService } from "../../mod.ts";
import { SystemClock } from "../../lib/base/clock.ts";
import { failure, live, never, ONE, times, Work } from "../support/cluster.ts";
import { test } from "../support/test.ts";

test("the recent time is never ahead or a millisecond behind, even with a frozen Date", () => {
  const clock = new SystemClock();
  const { now } = Date;
  Date.now = () => 1;
  try {
    for (const end = performance.now() + 20; performance.now() < end;) {
      const [before, recent, after] = [performance.now(), clock.recent(), performance.now()];
      // The margin is for a date that is being slewed.
      assert(before - 1.1 < recent && recent <= after, `${before}, ${recent}, ${after}`);
    }
  } finally {
    Date.now = now;
  }
});

live("a request that read the recent time still waits for its whole timeout", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Work, never);
  const waits = await Promise.all(times(200, async () => {
    // Spreads the calls over every part of a millisecond.
    for (const end = performance.now() + 0.3; performance.now() < end;);
    const start = performance.now();
    await failure(a.request(Work, ONE, b.address, { timeoutMs: 1000 }), "TIMEOUT");
    return performance.now() - start;
  }));
  assert(Math.min(...waits) >= 1000, `one waited for ${Math.min(...waits)} ms`);
});

test("the error for a clock that lacks a method names the method", () => {
  const clock = { now: () => 0, wallTime: () => 0, schedule: () => () => {} };
  assert.throws(() => new MessagingService({ clock: clock as never }), /but it lacks nextTurn/);
});
