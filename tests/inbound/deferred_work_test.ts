// Handlers that compute after an `await`, whose starts are paced.

import assert from "node:assert/strict";
import { bytes, defineVerb } from "../../mod.ts";
import { ONE, simulated, times, Urgent, type VirtualCluster, Work } from "../support/cluster.ts";
import { ask, busyNode, count, type Ended, offer, Query } from "../support/load.ts";

const DUPLEX = { duplex: true };

type Shape = (sleep: (ms: number) => Promise<void>, compute: () => void) => () => Promise<unknown>;

const SHAPES = {
  "settled promises": (_, compute) => () => Promise.resolve().then().then(compute).then(),
  "a timer": (sleep, compute) => () => sleep(1).then(compute),
  "a longer timer": (sleep, compute) => () => sleep(10).then(compute),
  "an await that they share": (sleep, compute) => {
    let shared: Promise<unknown> | undefined;
    return () => (shared ??= sleep(2).then(() => shared = undefined)).then(compute);
  },
  "one await, and before another": (sleep, compute) => () =>
    sleep(1).then(compute).then(() => sleep(1)),
} satisfies Record<string, Shape>;

/** A node whose `Query` computes for `cost.ms` in this shape. */
async function nodeWith(cluster: VirtualCluster, shape: Shape, cost = { ms: 10 }) {
  const node = await busyNode(cluster);
  const work = shape((ms) => node.sleep(ms), () => node.spend(cost.ms));
  node.handle(Query, () => work().then(() => ONE));
  return node;
}

function answeredBetween(ends: Ended[], fromMs: number, toMs: number) {
  const within = ({ sentAt, tookMs }: Ended) => sentAt + tookMs >= fromMs && sentAt + tookMs < toMs;
  return count(ends.filter(within), "OK");
}

for (const [name, shape] of Object.entries(SHAPES)) {
  for (const load of [1.2, 6]) {
    simulated(`handlers that compute after ${name} answer at ${load} times capacity`, async (c) => {
      const [node, caller] = [await nodeWith(c, shape), await c.node()];
      const oneDeadlineAfter = c.sleep(10_000);
      const ends = await offer(c, 100 * load, 9000, () => ask(caller, node, 0));
      const answered = answeredBetween(ends, 5000, 9000);
      assert(answered >= 0.9 * 400, `${answered} were answered`);
      await oneDeadlineAfter;
      await ask(caller, node, 0, 40);
    }, DUPLEX);
  }
}

for (const name of ["settled promises", "a timer"] as const) {
  simulated(
    `beside handlers that compute after ${name}, a modest peer loses nothing`,
    async (c) => {
      const [node, greedy, modest] = [await nodeWith(c, SHAPES[name]), ...await c.pair()];
      const [ends] = await Promise.all([
        offer(c, 30, 4000, () => ask(modest, node, 0)),
        offer(c, 400, 4000, () => ask(greedy, node, 0)),
      ]);
      assert.equal(count(ends, "OK"), ends.length);
    },
    DUPLEX,
  );
}

simulated(
  "an urgent request waits for no burst that computes after settled promises",
  async (c) => {
    const node = await nodeWith(c, SHAPES["settled promises"], { ms: 2 });
    const caller = await c.node();
    await caller.request(Urgent, "", node.address);
    node.handle(Work, () => Promise.resolve(ONE));
    await Promise.all(times(2000, () => caller.request(Work, ONE, node.address)));
    const burst = times(600, () => ask(caller, node, 0, 5000));
    for (let i = 0; i < 10; i++, await c.sleep(50)) {
      await caller.request(Urgent, "", node.address, { timeoutMs: 20 });
    }
    await Promise.all(burst);
  },
);

simulated("what a verb has cost before does not hold a cheap burst back", async (cluster) => {
  const cost = { ms: 50 };
  const node = await nodeWith(cluster, SHAPES["a longer timer"], cost);
  const caller = await cluster.node();
  await offer(cluster, 60, 3000, () => ask(caller, node, 0));
  await cluster.sleep(100);
  cost.ms = 0;
  await Promise.all(times(500, () => ask(caller, node, 0, 200)));
}, DUPLEX);

for (const [stallMs, gapMs] of [[10, 5], [400, 1500], [100, 1], [300, 1]]) {
  simulated(
    `other work, ${stallMs} ms at a time, holds back no handler that only waits`,
    async (c) => {
      const [node, caller] = [await busyNode(c), await c.node()];
      node.handle(Query, () => node.sleep(20).then(() => ONE));
      const otherWork = (async () => {
        for (await c.sleep(300); c.now < 4000; await node.sleep(gapMs)) node.spend(stallMs);
      })();
      const ends = await offer(c, 300, 4000, () => ask(caller, node, 0, 2000));
      await otherWork;
      assert.equal(count(ends, "OK"), ends.length);
      const slowest = Math.max(...ends.map(({ tookMs }) => tookMs));
      assert(slowest < 3 * stallMs + 50, `the slowest took ${slowest} ms`);
    },
    DUPLEX,
  );
}

simulated("messages start in their order while they wait for the thread", async (cluster) => {
  const [node, caller] = [await busyNode(cluster), await cluster.node()];
  const Now = defineVerb({ id: 2000, name: "NOW", request: bytes, response: bytes });
  const order: number[] = [];
  node.handle(Now, ([index]) => (order.push(index), ONE));
  node.handle(
    Work,
    ([index]) => (order.push(index), node.sleep(1).then(() => (node.spend(20), ONE))),
  );
  const ends = await offer(
    cluster,
    200,
    1000,
    (i) => caller.request(i % 2 ? Now : Work, Uint8Array.of(i), node.address),
  );
  assert.deepEqual(order, times(ends.length, (i) => i));
});

simulated("a node that shuts down while it paces handlers leaves nothing behind", async (c) => {
  const [node, caller] = [await nodeWith(c, SHAPES["a timer"], { ms: 40 }), await c.node()];
  const load = offer(c, 200, 1000, () => ask(caller, node, 0, 5000));
  await c.sleep(900);
  await node.shutdown({ graceful: false });
  assert(count(await load, "OK") > 10);
}, DUPLEX);

simulated("many peers together start no more than one would", async (cluster) => {
  const node = await nodeWith(cluster, SHAPES["a timer"]);
  const callers = await Promise.all(times(40, () => cluster.node()));
  const load = offer(cluster, 300, 4000, (i) => ask(callers[i % 40], node, 0));
  await callers[0].request(Urgent, "", node.address);
  await cluster.sleep(2000);
  const vote = () => callers[0].request(Urgent, "", node.address, { timeoutMs: 80 });
  const votes = await offer(cluster, 10, 2000, vote);
  assert.equal(count(votes, "OK"), votes.length);
  assert(answeredBetween(await load, 2000, 4000) >= 0.9 * 200);
}, DUPLEX);

simulated("handlers that compute after settled promises answer from the start", async (cluster) => {
  const [node, caller] = [
    await nodeWith(cluster, SHAPES["settled promises"]),
    await cluster.node(),
  ];
  const ends = await offer(cluster, 1000, 3000, () => ask(caller, node, 0));
  assert(answeredBetween(ends, 0, 3000) >= 0.9 * 300);
}, DUPLEX);

simulated("one long pause holds back no handler that only waits", async (cluster) => {
  const [node, caller] = [await busyNode(cluster), await cluster.node()];
  node.handle(Query, () => node.sleep(200).then(() => ONE));
  const pause = node.sleep(1000).then(() => node.spend(550));
  const [ends] = await Promise.all([offer(cluster, 500, 3000, () => ask(caller, node, 0)), pause]);
  assert.equal(count(ends, "OK"), ends.length);
}, DUPLEX);

simulated("a cancel reaches a request that waits for the thread", async (cluster) => {
  const [node, caller] = [await busyNode(cluster), await cluster.node()];
  const abortedAt: number[] = [];
  const late: AbortSignal[] = [];
  node.handle(Query, ([high, low], { signal }) => {
    if (cluster.now > abortedAt[high << 8 | low] + 20) late.push(signal);
    return node.sleep(5).then(() => (node.spend(10), ONE));
  });
  await offer(cluster, 300, 6000, (i) => {
    const controller = new AbortController();
    if (i > 900) cluster.sleep(300).then(() => (abortedAt[i] = cluster.now, controller.abort()));
    const { signal } = controller;
    return caller.request(Query, Uint8Array.of(i >> 8, i), node.address, { signal }).catch(
      () => {},
    );
  });
  await cluster.sleep(1000);
  assert(abortedAt.length > 900 && late.every(({ aborted }) => aborted));
}, DUPLEX);
