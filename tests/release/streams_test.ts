import assert from "node:assert/strict";
import * as today from "../../mod.ts";
import { never } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { RELEASES } from "./releases.ts";

async function start(library: typeof today, options: today.MessagingOptions = {}) {
  const node = new library.MessagingService({ port: 0, ...options });
  node.handleStream("wait", never);
  await node.listen();
  return Object.assign(node, { [Symbol.asyncDispose]: () => node.shutdown({ graceful: false }) });
}

for (const { commit, library } of RELEASES) {
  test(`a node of ${commit} does not take a feed for a stream of its name`, async () => {
    await using before = await start(library);
    await using now = await start(today);
    const Feed = today.defineFeed({ name: "wait", request: today.text, item: today.text });
    await assert.rejects(now.subscribe(Feed, "x", before.address).next(), {
      reason: "UNKNOWN_VERB",
    });
  });

  test(`a node of ${commit} is told that today's is full`, async () => {
    await using before = await start(library);
    await using now = await start(today, { limits: { maxStreams: 1 } });
    await before.openStream("wait", now.address);
    await assert.rejects(before.openStream("wait", now.address), { reason: "OVERLOADED" });
  });

  test(`an idle stream with a node of ${commit} lasts, whichever end pings more often`, async () => {
    const often = { timeouts: { probeAfterMs: 200 } };
    await Promise.all([[often, {}], [{}, often]].map(async ([theirs, ours]) => {
      await using before = await start(library, theirs);
      await using now = await start(today, ours);
      await before.openStream("wait", now.address);
      await now.openStream("wait", before.address);
      await now.sleep(1500);
      assert.deepEqual([before, now].map((node) => node.metrics().openStreams), [2, 2]);
    }));
  });
}
