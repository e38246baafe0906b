import assert from "node:assert/strict";
import { bytes, ConnectionType, defineVerb, Message, splitEndpoint } from "../../mod.ts";
import { Echo, failure, KiB, ONE, simulated, times } from "../support/cluster.ts";

const Log = defineVerb({ id: 2000, name: "LOG", request: bytes, ordered: true });
const Append = defineVerb({
  id: 2001,
  name: "APPEND",
  request: bytes,
  response: bytes,
  ordered: true,
});
const Vote = defineVerb({
  id: 2002,
  name: "VOTE",
  request: bytes,
  response: bytes,
  ordered: true,
  priority: "urgent",
});

const numbered = (i: number) => new Uint8Array(i % 3 === 0 ? 300 * KiB : 10).fill(i);

for (const verb of [Log, Append, Vote]) {
  simulated(`no small message of ${verb.name} overtakes a large one`, async (c) => {
    const [node, sender] = await c.pair();
    const order: number[] = [];
    node.handle(
      verb as typeof Append,
      ([i], { message }) => (order.push(i), assert(message.flags < 2), numbered(i)),
    );
    await Promise.all(
      times(
        20,
        (i) =>
          verb.reply
            ? sender.request(verb as typeof Append, numbered(i), node.address)
            : sender.notify(Log, numbered(i), node.address),
      ),
    );
    await c.sleep(1000);
    assert.deepEqual([order, node.seen.handlerError], [times(20, (i) => i), []]);
  });
}

simulated("an ordered verb may name only its own connection", async (c) => {
  const [node, sender] = await c.pair();
  const [to, connection] = [node.address, ConnectionType.LARGE];
  const refusal = /is ordered, so it takes the small connection and not the large one/;
  node.handle(Append, () => ONE);
  assert.throws(() => sender.notify(Log, ONE, to, { connection }), refusal);
  assert.throws(() => sender.broadcast(Log, ONE, [to], { connection }), refusal);
  assert.throws(() => sender.send(Message.out(Log, ONE), to, connection), refusal);
  await assert.rejects(async () => await sender.request(Append, ONE, to, { connection }), refusal);
  await assert.rejects(async () => await sender.fanOut(Append, ONE, [to], { connection }), refusal);
  await sender.request(Append, ONE, to, { connection: ConnectionType.SMALL });
  assert.throws(
    () => defineVerb({ id: 2003, name: "X", request: bytes, ordered: 1 as never }),
    /ordered/,
  );
});

for (const ordered of [true, false]) {
  simulated(
    `what a replaced link delivers late is dropped if its verb is ordered: ${ordered}`,
    async (c) => {
      const [node, sender] = await c.pair();
      const Put = defineVerb({ id: 2003, name: "PUT", request: bytes, response: bytes, ordered });
      const order: number[] = [];
      node.handle(Put, ([i]) => (order.push(i), ONE));
      const put = (i: number) => sender.request(Put, Uint8Array.of(i), node.address);
      await put(0);
      const [old] = c.network.connections;
      old.stalled = true;
      const late = Promise.all([put(1), sender.request(Echo, ONE, node.address)]);
      await c.sleep(10);
      sender.interruptOutbound(node.address);
      await put(2);
      old.stalled = false;
      if (ordered) {
        assert.equal((await failure(late, "CLOSED", /a later message/)).mayHaveRun, false);
      } else await late;
      await put(3);
      assert.deepEqual(order, ordered ? [0, 2, 3] : [0, 2, 1, 3]);
    },
    { duplex: true },
  );
}

for (const options of [{ graceful: false }, { timeoutMs: 100 }]) {
  simulated(`the order outlasts closeOutbound with ${JSON.stringify(options)}`, async (c) => {
    const [node, sender] = await c.pair();
    const order: number[] = [];
    node.handle(Log, ([i]) => void order.push(i));
    const log = (i: number) => (sender.notify(Log, Uint8Array.of(i), node.address), c.sleep(100));
    await log(0);
    const [old] = c.network.connections;
    old.stalled = true;
    await log(1);
    await sender.closeOutbound(node.address, options);
    await log(2);
    old.stalled = false;
    await c.sleep(100);
    await log(3);
    assert.deepEqual([order, node.dropped("CLOSED")], [[0, 2, 3], 1]);
  }, { duplex: true });
}

simulated("two names of one node each have their own order", async (c) => {
  const [node, sender] = await c.pair();
  c.network.setName("other", splitEndpoint(node.address).hostname);
  node.handle(Append, () => ONE);
  await sender.request(Append, ONE, node.address);
  const [first] = c.network.connections;
  first.stalled = true;
  const earlier = sender.request(Append, ONE, node.address);
  await sender.request(Append, ONE, "other:7000");
  first.stalled = false;
  await earlier;
}, { duplex: true });

simulated("a sender that restarts begins a new order", async (c) => {
  const [node, host] = [await c.node(), c.place()];
  node.handle(Append, () => ONE);
  for (const first of [0.9, 0.6, 0.3]) {
    const sender = await c.node({
      ...host,
      random: ((draws) => () => draws++ < 9 ? first : c.network.random())(0),
    });
    await sender.request(Append, ONE, node.address);
    await sender.shutdown();
  }
});
