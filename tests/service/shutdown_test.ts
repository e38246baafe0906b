import assert from "node:assert/strict";
import { bytes, defineVerb } from "../../mod.ts";
import { failure, never, ONE, simulated, times } from "../support/cluster.ts";

const Store = defineVerb({
  id: 2000,
  name: "STORE",
  request: bytes,
  response: bytes,
  stage: "disk",
  timeoutMs: 60_000,
});

for (const options of [{ timeoutMs: 1000 }, { graceful: false }]) {
  simulated(
    `callers of running and waiting handlers hear CLOSED, with ${JSON.stringify(options)}`,
    async (cluster) => {
      const [a, b] = await cluster.pair({ stages: { disk: 1 } });
      b.handle(Store, never);
      const calls = times(2, () => failure(a.request(Store, ONE, b.address), "CLOSED"));
      await cluster.sleep(100);
      const start = cluster.now;
      await b.shutdown(options);
      assert.deepEqual(
        (await Promise.all(calls)).map(({ remote, mayHaveRun }) => [remote, mayHaveRun]),
        [[true, true], [true, false]],
      );
      assert(cluster.now - start < (options.timeoutMs ?? 0) + 500);
    },
  );
}

simulated("a caller that cannot be reached does not delay a shutdown", async (cluster) => {
  const a = await cluster.mortal();
  const b = await cluster.node();
  b.handle(Store, never);
  const call = failure(a.request(Store, ONE, b.address), "CLOSED");
  await cluster.sleep(100);
  await Promise.all([a.kill(), call]);
  const start = cluster.now;
  await b.shutdown({ timeoutMs: 1000 });
  assert(cluster.now - start < 1500);
});
