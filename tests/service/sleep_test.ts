import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { simulated } from "../support/cluster.ts";

simulated("sleep waits on the service's clock, through a shutdown too", async (cluster) => {
  const node = await cluster.node();
  const { signal } = new AbortController();
  const began = cluster.now;
  await Promise.all([node.sleep(3_600_000, { signal }), node.shutdown()]);
  assert.equal(Math.round(cluster.now - began), 3_600_000);
  assert.equal(getEventListeners(signal, "abort").length, 0);
}, { duplex: true });

simulated("sleep rejects with its signal's reason, and names a bad argument", async (cluster) => {
  const node = await cluster.node();
  const controller = new AbortController();
  const sleep = () => node.sleep(2 ** 30, { signal: controller.signal });
  const sleeping = sleep();
  controller.abort(new Error("enough"));
  await assert.rejects(sleeping, /enough/);
  await assert.rejects(sleep(), /enough/);
  for (const ms of [-1, NaN, Infinity, "5"]) {
    await assert.rejects(node.sleep(ms as number), /The time to sleep must be/);
  }
  await assert.rejects(node.sleep(1, { signal: {} as AbortSignal }), /must be an AbortSignal/);
  await assert.rejects(node.sleep(1, { timeoutMs: 1 } as never), /no key "timeoutMs"/);
}, { duplex: true });
