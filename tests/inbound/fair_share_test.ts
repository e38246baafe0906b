import assert from "node:assert/strict";
import { FairShare } from "../../lib/inbound/fair_share.ts";
import { KiB } from "../support/cluster.ts";
import { test } from "../support/test.ts";

/** How many frames of 16 KiB are read before each of the first two turns. */
function framesPerTurn(willWait: boolean): number[] {
  const share = new FairShare();
  return [0, 1].map(() => {
    let count = 1;
    while (count < 1000 && !share.spend(16 * KiB, true, willWait)) count++;
    return count;
  });
}

test("a connection that never waits gives way every 120 KiB", () => {
  assert.deepEqual(framesPerTurn(false), [8, 8]);
});

test("one that waits gives way less often, but still does", () => {
  for (const count of framesPerTurn(true)) assert(count >= 60 && count <= 61, `${count}`);
});
