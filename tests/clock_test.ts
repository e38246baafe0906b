import assert from "node:assert/strict";
import { SystemClock } from "../lib/clock.ts";

Deno.test("the recent time is never ahead or a millisecond behind, even with a frozen Date", () => {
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
