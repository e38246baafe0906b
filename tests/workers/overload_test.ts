import assert from "node:assert/strict";
import { failure, live, times } from "../support/cluster.ts";
import { rig, until } from "./rig.ts";

live(
  "requests that wait for a worker are shed once one was late, and never run",
  async (cluster) => {
    const { ask, begin, files, stage } = await rig(cluster, { concurrency: 1 });
    const patience = { timeoutMs: 60_000 };
    const first = await begin("block", patience, "first");
    const [slow, last] = ["slow", "last"].map((name) => begin("block", patience, name));
    const patient = ask("id", patience);
    await until(() => stage().queued === 3);
    first.release();
    await slow;
    // Meanwhile the verb is seen to take a second.
    await failure(ask("id", { timeoutMs: 1000 }, "late"), "TIMEOUT");
    await until(() => stage().queued === 2);
    (await slow).release();
    await last;
    const shed = await Promise.all(
      times(3, () => failure(ask("id", { timeoutMs: 1400 }, "shed"), "OVERLOADED")),
    );
    assert.deepEqual([shed[0].mayHaveRun, stage().shedCount], [false, 3]);
    (await last).release();
    await patient;
    assert(!files.has("late") && !files.has("shed"));
  },
);

live("with maxWaitMs, a request that no thread takes in time is refused", async (cluster) => {
  const { ask, begin, files } = await rig(cluster, { concurrency: 1, maxWaitMs: 50 });
  const first = await begin("block", { timeoutMs: 60_000 }, "first");
  const { mayHaveRun } = await failure(ask("id", { timeoutMs: 60_000 }, "shed"), "OVERLOADED");
  first.release();
  await ask("id", { timeoutMs: 60_000 }).catch(() => ask("id", { timeoutMs: 60_000 }));
  assert(!mayHaveRun && !files.has("shed"));
});

live("work that a thread would compute after an await waits on the node", async (cluster) => {
  const { ask, stage } = await rig(cluster, { concurrency: 1000 });
  const calls: Promise<unknown>[] = [];
  let paced = false;
  const look = () => paced ||= stage().queued > 50 && stage().running < 20;
  // Each burst is larger, and comes while the one before stalls the thread.
  for (let size = 30; size < 500 && !paced; size *= 2) {
    const burst = times(size, () => ask("computeLater", { timeoutMs: 60_000 }).then(look));
    calls.push(...burst);
    await burst[size / 2];
  }
  await Promise.all(calls);
  assert(paced, "all were handed to the thread");
});
