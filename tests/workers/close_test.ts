// On virtual time, so that the moment at which `close` resolves can be checked exactly.

import assert from "node:assert/strict";
import { failure, never, ONE, simulated, type VirtualCluster, Work } from "../support/cluster.ts";
import { startVirtualWorkers } from "../support/virtual_workers.ts";

/** Starts one worker, and sends it a request whose handler takes `runMs`. */
async function busyWorker(cluster: VirtualCluster, runMs: number) {
  const [node, caller] = [await cluster.node(), await cluster.node()];
  const started = Promise.withResolvers<void>();
  const workers = await startVirtualWorkers(cluster, node, { threads: 1 }, (stage, clock) => {
    stage.handle(Work, () => {
      started.resolve();
      if (runMs === Infinity) return never();
      return new Promise<Uint8Array>((resolve) => clock.schedule(runMs, () => resolve(ONE)));
    });
  });
  const reply = caller.request(Work, ONE, node.address, { timeoutMs: 5000 });
  await started.promise;
  return { workers, reply, startedAt: cluster.now };
}

function assertNear(actualMs: number, expectedMs: number) {
  assert(Math.abs(actualMs - expectedMs) < 0.5, `it took ${actualMs} ms, not ${expectedMs}`);
}

simulated("closing workers resolves as soon as their last handler has ended", async (cluster) => {
  const { workers, reply, startedAt } = await busyWorker(cluster, 101);
  await workers.close({ timeoutMs: 4000 });
  assertNear(cluster.now - startedAt, 101);
  assert.deepEqual(await reply, ONE);
});

simulated("a second close of workers shortens the grace period of the first", async (cluster) => {
  const { workers, reply, startedAt } = await busyWorker(cluster, Infinity);
  const failed = failure(reply, "CLOSED");
  const first = workers.close({ timeoutMs: 4000 });
  await cluster.sleep(11);
  await Promise.all([first, workers.close({ timeoutMs: 20 })]);
  // A handler that ignores its aborted signal gets another 250 ms.
  assertNear(cluster.now - startedAt, 11 + 20 + 250);
  await failed;
});
