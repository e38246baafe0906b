// Most replies are settled by a short path. These are the ones that must not be.

import assert from "node:assert/strict";
import { noReply } from "../../mod.ts";
import { Echo, failure, KiB, ONE, randomBytes, simulated, Work } from "../support/cluster.ts";

simulated("a reply that is read after its deadline does not beat the timer", async (cluster) => {
  const [a, b] = [await cluster.blockingNode(), await cluster.node()];
  b.handle(Work, () => (a.block(300), ONE));
  await failure(a.request(Work, ONE, b.address, { timeoutMs: 100 }), "TIMEOUT");
  assert.equal(a.in.expiredCount, 1);
});

simulated("a reply of one frame is held to the asker's size limit", async (cluster) => {
  const [a, b] = [await cluster.node({ limits: { maxMessageBytes: KiB } }), await cluster.node()];
  b.handle(Work, () => randomBytes(2 * KiB));
  await failure(a.request(Work, ONE, b.address), "TOO_LARGE", /maxMessageBytes/);
  assert.deepEqual(await a.request(Echo, ONE, b.address), ONE);
});

simulated("a reply's headers are held to the asker's limit", async (cluster) => {
  const [a, b] = [await cluster.node({ limits: { maxHeaderBytes: KiB } }), await cluster.node()];
  b.handle(Work, ([kiB], { message, from }) => {
    b.send(message.responseWith(ONE, { padding: "x".repeat(kiB * KiB) }), from);
    return noReply;
  });
  assert.deepEqual(await a.request(Work, Uint8Array.of(0), b.address), ONE);
  await failure(a.request(Work, Uint8Array.of(2), b.address), "TOO_LARGE", /headers/);
});
