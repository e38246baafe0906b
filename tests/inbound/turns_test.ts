import assert from "node:assert/strict";
import { Note, ONE, outcome, simulated, times, Urgent, Work } from "../support/cluster.ts";
import { ask, busyNode, count, offer, Query, server } from "../support/load.ts";

for (const peers of [1, 30]) {
  simulated(`an urgent request and the first reply wait for no burst from ${peers}`, async (c) => {
    const node = await server(c, "thread");
    const callers = await Promise.all(times(peers, () => c.node()));
    await callers[0].request(Urgent, "", node.address);
    for (const caller of callers) await ask(caller, node, 0);
    const start = c.now;
    const burst = times(600, (i) => ask(callers[i % peers], node, 2, 5000));
    await Promise.race(burst);
    assert(c.now - start < 20);
    for (let i = 0; i < 10; i++, await c.sleep(50)) {
      await callers[0].request(Urgent, "", node.address, { timeoutMs: 20 });
    }
    await Promise.all(burst);
  });
}

simulated("an urgent request waits for no stage whose queue runs without a pause", async (c) => {
  const [node, caller] = [await busyNode(c, { stages: { db: 1 } }), await c.node()];
  node.handle(
    Query,
    ([costMs]) => costMs ? (node.spend(costMs), ONE) : c.sleep(50).then(() => ONE),
  );
  await caller.request(Urgent, "", node.address);
  const burst = times(300, (i) => ask(caller, node, i && 2));
  await c.sleep(100);
  await caller.request(Urgent, "", node.address, { timeoutMs: 20 });
  await Promise.all(burst);
});

simulated("a flood of urgent requests starves no other connection", async (cluster) => {
  const [node, caller] = [await server(cluster, "thread"), await cluster.node()];
  const options = { connection: 1, timeoutMs: 5000 };
  const flood = times(500, () => caller.request(Query, Uint8Array.of(4), node.address, options));
  await cluster.sleep(200);
  await ask(caller, node, 1, 150);
  await Promise.all(flood);
});

simulated("a peer that works through a long burst is not given up for lost", async (cluster) => {
  const [node, sender] = [await busyNode(cluster), await cluster.node()];
  const order: number[] = [];
  node.handle(Note, ([high, low]) => void (order.push(high << 8 | low), node.spend(50)));
  await sender.request(Urgent, "", node.address);
  times(
    900,
    (i) => sender.notify(Note, Uint8Array.of(i >> 8, i), node.address, { timeoutMs: 60_000 }),
  );
  await cluster.sleep(46_000);
  assert.deepEqual([sender.seen.disconnect, sender.seen.peerDown], [[], []]);
  assert.deepEqual(order, times(900, (i) => i));
});

simulated("requests that have been read still run when their caller dies", async (cluster) => {
  const [node, caller] = [await server(cluster, "thread"), await cluster.node()];
  await ask(caller, node, 0);
  times(100, () => outcome(ask(caller, node, 5)));
  await cluster.sleep(50);
  cluster.network.crash(caller.address);
  await cluster.sleep(1000);
  assert.equal(node.runs.length, 101);
});

simulated("a sender that was suspended has its next messages taken as fresh", async (cluster) => {
  let lostMs = 0;
  const { clock: base } = cluster.network;
  const clock = { ...base.skewed(() => -lostMs), now: () => base.now() - lostMs };
  const [node, caller] = [await server(cluster, "thread"), await cluster.node({ clock })];
  for (const suspendedMs of [0, 300, 4000]) {
    await cluster.sleep(suspendedMs);
    lostMs += suspendedMs;
    await Promise.all(times(20, () => ask(caller, node, 2, 100)));
  }
});

for (const rate of [0.9999, 1.0001]) {
  simulated(`a clock that runs at ${rate} ages no message`, async (cluster) => {
    const { clock: base } = cluster.network;
    const clock = { ...base.skewed(() => 0), now: () => base.now() * rate };
    const [node, caller] = [await server(cluster, "thread"), await cluster.node({ clock })];
    // The node is never idle, and the drift comes to more than a request's slack.
    await Promise.all(times(2, async () => {
      while (cluster.now < 1_000_000) await ask(caller, node, 250, 580);
    }));
  }, { duplex: true });
}

simulated(
  "a modest peer keeps its share of the thread though its handlers are async",
  async (cluster) => {
    const [node, greedy, modest] = [await server(cluster, "thread"), ...await cluster.pair()];
    node.handle(Work, () => Promise.resolve(ONE));
    const [ends] = await Promise.all([
      offer(cluster, 300, 3000, () => modest.request(Work, ONE, node.address, { timeoutMs: 100 })),
      offer(cluster, 100, 3000, () => ask(greedy, node, 20)),
    ]);
    assert.equal(count(ends, "OK"), ends.length);
  },
  { duplex: true },
);

simulated(
  "a graceful shutdown runs what had arrived and waited for the thread",
  async (cluster) => {
    const [node, caller] = [await server(cluster, "thread"), await cluster.node()];
    let notes = 0;
    node.handle(Note, () => void (notes++, node.spend(10)));
    await ask(caller, node, 0);
    const calls = times(30, () => (caller.notify(Note, ONE, node.address), ask(caller, node, 10)));
    await cluster.sleep(50);
    const closed = node.shutdown();
    await cluster.sleep(100);
    const late = outcome(ask(caller, node, 10));
    await Promise.all([...calls, closed]);
    assert.deepEqual([notes, node.runs.length], [30, 31]);
    assert.notEqual(await late, "OK");
  },
);

simulated("a backlog does not keep a shutdown past its grace", async (cluster) => {
  const [node, caller] = [await server(cluster, "thread"), await cluster.node()];
  await ask(caller, node, 0);
  const calls = times(200, () => ask(caller, node, 20, 10_000).then(() => {}, (error) => error));
  await cluster.sleep(50);
  await node.shutdown({ timeoutMs: 500 });
  const errors = (await Promise.all(calls)).filter(Boolean);
  assert(cluster.now < 1500 && errors.length === 201 - node.runs.length && errors.length > 100);
  assert(errors.every(({ reason, mayHaveRun }) => reason === "CLOSED" && !mayHaveRun));
}, { duplex: true });

simulated(
  "a graceful shutdown reads the backlog in its sockets, and then ends",
  async (cluster) => {
    const [node, caller] = [await busyNode(cluster), await cluster.node()];
    let notes = 0;
    node.handle(Note, () => void (notes++, node.spend(10)));
    await caller.request(Urgent, "", node.address);
    for (let group = 0; group < 4; group++, await cluster.sleep(20)) {
      times(25, () => caller.notify(Note, ONE, node.address));
    }
    await node.shutdown();
    assert.equal(notes, 100);
    assert(cluster.now < 1200, `it took until ${cluster.now} ms`);
  },
);
