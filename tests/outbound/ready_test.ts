import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { bytes, ConnectionType, defineVerb, Message } from "../../mod.ts";
import type { OutboundPeer } from "../../lib/outbound/dialled/outbound_peer.ts";
import { internalsOf } from "../../lib/service/internals.ts";
import { budgets, failure, KiB, simulated, type TestNode, times } from "../support/cluster.ts";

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

simulated("the work for each producer does not grow with their number", async (cluster) => {
  const looksPerProducer = async (producers: number) => {
    const [a, b] = await cluster.pair({ limits });
    b.handle(Append, () => {});
    await a.ready(b.address);
    let looks = 0;
    for (
      const budget of (internalsOf(a).parts.peers.get(b.address)!.sections.outbound as OutboundPeer)
        .budgets
    ) {
      let { isWritable } = budget;
      Object.defineProperty(budget, "isWritable", {
        get: () => (looks++, isWritable),
        set: (value) => isWritable = value,
      });
    }
    const { signal } = new AbortController();
    await Promise.all(times(producers, async () => {
      await a.ready(b.address, { signal });
      assert(getEventListeners(signal, "abort").length <= 1);
      assert(a.send(BLOCK, b.address));
    }));
    return looks / producers;
  };
  const [few, many] = [await looksPerProducer(40), await looksPerProducer(400)];
  assert(many < 1.5 * few, `${few} looks at the budgets each, and then ${many}`);
});

simulated("a producer for a full connection holds up none for another", async (cluster) => {
  const [a, to] = [await cluster.node({ limits }), "127.0.1.99:7000"];
  while (a.writability(to).isWritable) a.send(BLOCK, to);
  const stuck = failure(a.ready(to), "CLOSED");
  await a.ready(to, { connection: ConnectionType.URGENT });
  assert(!a.writability(to).isWritable);
  await a.shutdown({ graceful: false });
  await stuck;
});
