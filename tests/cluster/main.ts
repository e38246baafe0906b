// Long simulations of membership.
//
//   deno task simulate:cluster times [FIRST LAST [RESET_RATE [PARTITION_S [MEMBERS]]]]
//   deno task simulate:cluster size [MEMBERS [SETTLE_S [IDLE_S]]]

import process from "node:process";
import { enableAssertions } from "../../lib/base/assert.ts";
import { measureCluster, runTimeline } from "./scenarios.ts";

const [mode, ...rest] = process.argv.slice(2);
const numbers = rest.map(Number);

/** Names the run that is in progress, for the report of a broken invariant. */
let running = mode;
enableAssertions((error) => {
  console.log(`${running} failed: ${error.stack}`);
  process.exit(1);
});

if (mode === "times" && !numbers.some(Number.isNaN)) {
  const [first = 1, last = 200, resetRate = 0, partitionS = 1800, members = 50] = numbers;
  const worst: Record<string, number> = {};
  for (let seed = first; seed <= last; seed++) {
    running = `seed ${seed}`;
    try {
      const times = await runTimeline({ seed, members, resetRate, partitionMs: 1000 * partitionS });
      for (const [event, ms] of Object.entries(times)) {
        worst[event] = Math.max(worst[event] ?? 0, Math.round(ms));
      }
    } catch (error) {
      console.log(`seed ${seed} failed: ${error}`);
      process.exitCode = 1;
    }
  }
  console.log(`seeds ${first} to ${last}, the longest times in ms: ${JSON.stringify(worst)}`);
} else if (mode === "size" && !numbers.some(Number.isNaN)) {
  const [members = 1000, settleS = 800, idleS] = numbers;
  console.log(JSON.stringify(await measureCluster(members, 1000 * settleS, 1000 * idleS)));
} else {
  console.error('Give "times" or "size", and then numbers. tests/cluster/main.ts lists them.');
  process.exitCode = 2;
}
