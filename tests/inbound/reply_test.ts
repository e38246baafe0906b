// Most replies are settled by a short path. These are the ones that must not be.

import assert from "node:assert/strict";
import { noReply } from "../../mod.ts";
import {
  Echo,
  failure,
  KiB,
  ONE,
  outcome,
  randomBytes,
  simulated,
  Work,
} from "../support/cluster.ts";

simulated("replies that came while the caller was held up beat its timers", async (cluster) => {
  const [a, b] = [await cluster.mortal(), await cluster.node()];
  b.handle(
    Work,
    ([kiB]) => cluster.sleep(50).then(() => kiB === 255 ? noReply : randomBytes(kiB * KiB)),
  );
  await Promise.all(
    [ONE, randomBytes(100 * KiB)].map((payload) => a.request(Echo, payload, b.address)),
  );
  const outcomes = [1, 1, 30, 200, 255].map((kiB) =>
    outcome(a.request(Work, Uint8Array.of(kiB), b.address, { timeoutMs: 100 }))
  );
  await cluster.sleep(10);
  a.freeze(300);
  assert.deepEqual(await Promise.all(outcomes), ["OK", "OK", "OK", "OK", "TIMEOUT"]);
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
