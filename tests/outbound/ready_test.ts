import assert from "node:assert/strict";
import { bytes, defineVerb, Message } from "../../mod.ts";
import { budgets, KiB, simulated, type TestNode, times } from "../support/cluster.ts";

const Append = defineVerb({ id: 2000, name: "APPEND", request: bytes, timeoutMs: 60_000 });
const BLOCK = Message.out(Append, new Uint8Array(30 * KiB));
const limits = { outbound: budgets(64 * KiB, 0), maxMessageBytes: 40 * KiB };

/** Eight producers of three blocks each. It resolves to how many were refused. */
async function produce(node: TestNode, to: string) {
  let refused = 0;
  await Promise.all(times(8, async () => {
    for (let i = 0; i < 3; i++) {
      await node.ready(to);
      if (!node.send(BLOCK, to)) refused++;
    }
  }));
  return refused;
}

simulated("each of many producers finds room after ready", async (cluster) => {
  const a = await cluster.node({ limits });
  const b = cluster.client();
  let arrived = 0;
  b.handle(Append, () => arrived++);
  const refused = produce(a, "127.0.1.2:7000");
  await cluster.sleep(1000);
  await b.listen();
  assert.equal(await refused, 0);
  await cluster.sleep(1000);
  assert.equal(arrived, 24);
});

for (const graceful of [true, false]) {
  const close = graceful ? "closeOutbound" : "closeOutbound with no grace";
  simulated(`producers that wait through ${close} still find room`, async (cluster) => {
    const a = await cluster.node({ limits });
    const refused = produce(a, "127.0.1.99:7000");
    await cluster.sleep(1000);
    await a.closeOutbound("127.0.1.99:7000", { graceful });
    assert.equal(await refused, 0);
  });
}

simulated("a producer that sends nothing, or gives up, holds up no other", async (cluster) => {
  const [a, b] = await cluster.pair({ limits });
  const controller = new AbortController();
  const start = cluster.now;
  const waits = [undefined, controller.signal, undefined, undefined].map((signal) =>
    a.ready(b.address, { signal }).then(() => "ready", (reason) => reason)
  );
  controller.abort("gave up");
  assert.deepEqual(await Promise.all(waits), ["ready", "gave up", "ready", "ready"]);
  assert.equal(cluster.now, start);
});
