import assert from "node:assert/strict";
import { bytes, type Codec, defineVerb } from "../../mod.ts";
import { budgets, KiB, Note, ONE, simulated, times, Work } from "../support/cluster.ts";

for (const size of [10, 200 * KiB]) {
  simulated(`a broadcast of ${size} bytes reaches each peer from one encoding`, async (c) => {
    const [sender, nodes] = [await c.node(), await Promise.all(times(4, () => c.node()))];
    let encodings = 0;
    const request: Codec<Uint8Array> = {
      ...bytes,
      encode: (value, out) => (encodings++, out.writeBytes(value)),
    };
    const News = defineVerb({ id: 2000, name: "NEWS", request });
    const seen: unknown[] = [];
    for (const node of nodes) {
      node.handle(
        News,
        (news, { header }) =>
          void seen.push([news.length, news[0], header("to"), header("tenant")]),
      );
    }
    sender.intercept({ send: ({ headers, peer }) => void headers.set("to", peer) });
    const [news, peers] = [new Uint8Array(size).fill(7), nodes.map(({ address }) => address)];
    assert.deepEqual(
      sender.broadcast(News, news, new Set(peers), { headers: { tenant: "blue" } }),
      times(4, () => true),
    );
    news.fill(0);
    await c.sleep(100);
    assert.deepEqual([encodings, seen.sort()], [1, peers.map((peer) => [size, 7, peer, "blue"])]);
  });
}

simulated("one peer's refusal costs the other peers of a broadcast nothing", async (c) => {
  const [sender, [node, vetoed]] = [
    await c.node({ limits: { outbound: budgets(4 * KiB, 0) } }),
    await c.pair(),
  ];
  const full = "127.0.9.9:7000";
  let notes = 0;
  node.handle(Note, () => void notes++);
  while (sender.notify(Note, ONE, full));
  assert.deepEqual(sender.broadcast(Note, ONE, [full, node.address]), [false, true]);
  sender.intercept({ send: ({ peer }) => assert.notEqual(peer, vetoed.address, "not there") });
  assert.throws(() => sender.broadcast(Note, ONE, [vetoed.address, node.address]), /not there/);
  await c.sleep(100);
  assert.equal(notes, 2);
});

simulated("a broadcast with bad arguments sends nothing", async (c) => {
  const [sender, { address }] = await c.pair();
  assert.throws(() => sender.broadcast(Note, ONE, address), /list of addresses/);
  assert.throws(() => sender.broadcast(Note, ONE, [address, "no host:x"]));
  assert.throws(() => sender.broadcast(Work as never, ONE as never, [address]), /not one-way/);
  assert.deepEqual(sender.broadcast(Note, ONE, []), []);
  assert.deepEqual(sender.broadcast(Note, "no bytes" as never, [address, address]), [false, false]);
  await c.sleep(100);
  assert.deepEqual([sender.metrics().sent, sender.seen.handlerError.length], [0, 1]);
});
