// A short run of what `deno task simulate:cluster` runs at length.

import assert from "node:assert/strict";
import { test } from "../support/test.ts";
import { measureCluster, runTimeline } from "./scenarios.ts";

for (const [seed, resetRate] of [[1, 0], [2, 0.05]]) {
  test(`every list is right in time, with ${resetRate} of connections reset a second`, async () => {
    await runTimeline({ seed, members: 12, resetRate, partitionMs: 30_000 });
  });
}

test("a member's steady traffic and connections do not grow with its cluster", async () => {
  const [small, large] = [
    await measureCluster(8, 6000, 4000),
    await measureCluster(40, 6000, 4000),
  ];
  assert(large.steady.bytesPerSecond.max < 1.5 * small.steady.bytesPerSecond.mean);
  assert(large.steady.connections.max <= 12, JSON.stringify(large));
});
