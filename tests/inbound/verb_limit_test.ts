// The limits of one verb: `concurrency`, a learned limit, and its share of the heap.

import assert from "node:assert/strict";
import { bytes, defineVerb, type MessagingOptions, MessagingService } from "../../mod.ts";
import { internalsOf } from "../../lib/service/internals.ts";
import {
  Echo,
  KiB,
  MiB,
  Note,
  ONE,
  outcome,
  simulated,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";
import { busyNode, count, offer, Query } from "../support/load.ts";
import { pool } from "../support/shapes.ts";
import { test } from "../support/test.ts";

const DUPLEX = { duplex: true };

/** A handler that takes `ms`, and keeps the first byte of each payload and its most runs at once. */
function watched(cluster: VirtualCluster, work: () => Promise<unknown>) {
  const seen = { order: [] as number[], running: 0, most: 0 };
  const handler = async ([first]: Uint8Array) => {
    seen.order.push(first);
    seen.most = Math.max(seen.most, ++seen.running);
    await work();
    seen.running--;
    return ONE;
  };
  cluster.defer(() => assert.equal(seen.running, 0));
  return { seen, handler };
}

for (const stages of [{}, { db: 8 }] as MessagingOptions["stages"][]) {
  simulated(
    `a verb at its concurrency keeps its order, and holds no other up: ${JSON.stringify(stages)}`,
    async (c) => {
      const [node, caller] = [await c.node({ stages }), await c.node()];
      const Other = defineVerb({
        id: 2000,
        name: "OTHER",
        request: bytes,
        response: bytes,
        stage: "db",
      });
      const { seen, handler } = watched(c, () => c.sleep(30));
      node.handle(Query, handler, { concurrency: 3 });
      node.handle(Other, () => ONE);
      await caller.request(Other, ONE, node.address);
      const calls = times(60, (i) => caller.request(Query, Uint8Array.of(i), node.address));
      await caller.request(Other, ONE, node.address, { timeoutMs: 10 });
      await Promise.all(calls);
      assert.deepEqual([seen.most, seen.order], [3, times(60, (i) => i)]);
    },
  );
}

simulated(
  "concurrency limits one-way messages, which a graceful shutdown lets finish",
  async (c) => {
    const [node, sender] = await c.pair();
    const { seen, handler } = watched(c, () => c.sleep(10));
    node.handle(Note, handler, { concurrency: 1 });
    times(50, (i) => sender.notify(Note, Uint8Array.of(i), node.address));
    await c.sleep(100);
    await node.shutdown();
    assert.deepEqual([seen.most, seen.order], [1, times(50, (i) => i)]);
  },
);

simulated("peers share a verb's concurrency evenly", async (c) => {
  const [node, greedy, modest] = [await c.node(), ...await c.pair()];
  node.handle(Work, () => c.sleep(20).then(() => ONE), { concurrency: 1 });
  const backlog = times(200, () => greedy.request(Work, ONE, node.address));
  await c.sleep(100);
  await modest.request(Work, ONE, node.address, { timeoutMs: 100 });
  await Promise.all(backlog);
});

simulated("a request that waits for its verb fails as CLOSED when the node stops", async (c) => {
  const [node, caller] = await c.pair();
  node.handle(Work, () => c.sleep(500).then(() => ONE), { concurrency: 1 });
  const calls = times(3, () => caller.request(Work, ONE, node.address).catch((error) => error));
  await c.sleep(100);
  await node.shutdown({ graceful: false });
  const ends = (await Promise.all(calls)).map(({ reason, mayHaveRun }) => [reason, mayHaveRun]);
  assert.deepEqual(ends, [["CLOSED", true], ["CLOSED", false], ["CLOSED", false]]);
}, DUPLEX);

test("the options of handle are checked, and a bad one registers nothing", () => {
  const service = new MessagingService();
  for (const concurrency of [0, 1.5, -1, NaN, "2" as never]) {
    assert.throws(() => service.handle(Work, () => ONE, { concurrency }), /concurrency/);
  }
  assert.throws(() => service.handle(Work, () => ONE, { limit: 1 } as never), /limit/);
  service.handle(Work, () => ONE, { concurrency: Infinity });
});

const Unlimited = { request: bytes, response: bytes, timeoutMs: 1000 } as const;
const NO_LEARNING = {
  "shedding: false": [{ shedding: false }, {}, {}],
  "a named stage": [{ stages: { db: Infinity } }, { stage: "db" }, {}],
  "an urgent verb": [{}, { priority: "urgent" }, {}],
  "concurrency: Infinity": [{}, {}, { concurrency: Infinity }],
} as const;

for (const [name, [options, spec, handling]] of Object.entries(NO_LEARNING)) {
  simulated(`no limit is learned with ${name}`, async (c) => {
    const [node, caller] = [await c.node(options), await c.node()];
    const Pooled = defineVerb({ id: 2000, name: "POOLED", ...Unlimited, ...spec });
    const use = pool(4);
    const { seen, handler } = watched(c, () => use(() => c.sleep(40)));
    node.handle(Pooled, handler, handling);
    const ends = await offer(c, 300, 4000, () => caller.request(Pooled, ONE, node.address));
    assert.equal(seen.order.length, ends.length);
  }, DUPLEX);
}

/** A node whose `Query` has learned a limit, because it waits for a pool while `state.ms` is unset. */
async function collapsed(cluster: VirtualCluster) {
  const [node, caller] = await cluster.pair();
  const [use, state] = [pool(4), { ms: undefined as number | undefined }];
  const { seen, handler } = watched(
    cluster,
    () => state.ms === undefined ? use(() => cluster.sleep(40)) : cluster.sleep(state.ms),
  );
  node.handle(Query, handler);
  const ask = () => caller.request(Query, ONE, node.address);
  const load = offer(cluster, 200, 6000, ask);
  await cluster.sleep(6000);
  assert(seen.running < 30, `${seen.running} are running`);
  return { state, ask, load };
}

simulated("a learned limit ends with the overload", async (cluster) => {
  const { state, ask, load } = await collapsed(cluster);
  await load;
  await offer(cluster, 20, 1500, ask);
  state.ms = 800;
  await Promise.all(times(500, ask));
}, DUPLEX);

simulated("a learned limit is lifted if the handlers under it hang", async (cluster) => {
  const { state, ask, load } = await collapsed(cluster);
  state.ms = 60_000;
  const later = offer(cluster, 200, 3000, ask);
  await cluster.sleep(300);
  state.ms = 20;
  const ends = (await later).filter(({ sentAt }) => sentAt > 1300);
  assert.equal(count(ends, "OK"), ends.length);
  await load;
}, DUPLEX);

simulated(
  "a learned limit is lifted if a lower one does not make handlers quicker",
  async (cluster) => {
    const { state, ask, load } = await collapsed(cluster);
    state.ms = 600;
    const ends = (await offer(cluster, 200, 10_000, ask)).filter(({ sentAt }) => sentAt > 5000);
    assert.equal(count(ends, "OK"), ends.length);
    await load;
  },
  DUPLEX,
);

for (const where of ["its own node", "another node"]) {
  for (const withParent of [true, false]) {
    simulated(
      `a verb that calls itself on ${where} recovers from overload: parent ${withParent}`,
      async (c) => {
        const [nodes, client] = [await c.pair(), c.client()];
        for (const [i, node] of nodes.entries()) {
          const [use, next] = [pool(4), nodes[where === "its own node" ? i : 1 - i].address];
          node.handle(Query, ([hops], context) => {
            if (hops === 0) return use(() => c.sleep(40)).then(() => ONE);
            return node.request(Query, Uint8Array.of(hops - 1), next, {
              parent: withParent ? context : undefined,
            });
          });
        }
        const ask = (i: number) => client.request(Query, Uint8Array.of(2), nodes[i % 2].address);
        const overload = offer(c, 300, 5000, ask);
        await c.sleep(5000);
        const ends = (await offer(c, 100, 9000, ask)).filter(({ sentAt }) => sentAt > 6000);
        assert.equal(count(ends, "OK"), ends.length);
        await overload;
      },
      DUPLEX,
    );
  }
}

/** A node that takes its heap to be this small. */
async function nodeWithHeap(cluster: VirtualCluster, heapBytes: number) {
  const node = await cluster.node();
  internalsOf(node).inbound.dispatcher.heap.heapBytes = heapBytes;
  return node;
}

for (const size of [8 * KiB, 100 * KiB]) {
  simulated(
    `stuck handlers of ${size} bytes take a share of the heap, and other verbs run`,
    async (c) => {
      const [node, caller] = [await nodeWithHeap(c, 20 * MiB), await c.node()];
      const gate = Promise.withResolvers<void>();
      const { seen, handler } = watched(c, () => gate.promise);
      node.handle(Work, handler);
      const block = new Uint8Array(size);
      const calls = times(3 * MiB / size | 0, () => caller.request(Work, block, node.address));
      await c.sleep(1000);
      assert(seen.running * size > 0.9 * MiB && seen.running * size <= MiB + size);
      await caller.request(Echo, block, node.address, { timeoutMs: 100 });
      gate.resolve();
      await Promise.all(calls);
    },
  );
}

simulated("a message that is larger than the share of the heap runs alone", async (c) => {
  const [node, caller] = [await nodeWithHeap(c, 2 * MiB), await c.node()];
  const { seen, handler } = watched(c, () => c.sleep(100));
  node.handle(Work, handler);
  await Promise.all(times(3, () => caller.request(Work, new Uint8Array(MiB), node.address)));
  assert.equal(seen.most, 1);
});

simulated("a verb that calls itself does not deadlock on its share of the heap", async (c) => {
  const [node, caller] = [await nodeWithHeap(c, 2 * MiB), await c.node()];
  node.handle(
    Work,
    (block, parent) =>
      block[0] ? ONE : node.request(Work, block.with(0, 1), node.address, { parent }),
  );
  await Promise.all(times(100, () => caller.request(Work, new Uint8Array(20 * KiB), node.address)));
}, DUPLEX);

simulated("reading pauses before tiny messages that wait can fill the heap", async (c) => {
  const [node, caller] = [await nodeWithHeap(c, 2 * MiB), await c.node()];
  const gate = Promise.withResolvers<void>();
  node.handle(Work, () => gate.promise.then(() => ONE));
  const calls = times(3000, () => outcome(caller.request(Work, ONE, node.address)));
  await c.sleep(1000);
  assert(node.in.scheduledCount < 1000, `${node.in.scheduledCount} are held`);
  await caller.request(Echo, ONE, node.address, { connection: 1, timeoutMs: 100 });
  gate.resolve();
  assert.deepEqual(new Set(await Promise.all(calls)), new Set(["OK"]));
});

simulated(
  "a new handler of a verb keeps the order and the count of the old one's messages",
  async (c) => {
    const [node, sender] = await c.pair();
    const { seen, handler } = watched(c, () => c.sleep(10));
    const send = (from: number) =>
      times(5, (i) => sender.notify(Note, Uint8Array.of(from + i), node.address));
    const remove = node.handle(Note, handler, { concurrency: 1 });
    send(0);
    await c.sleep(15);
    remove();
    node.handle(Note, handler, { concurrency: 1 });
    send(5);
    await c.sleep(200);
    assert.deepEqual([seen.most, seen.order], [1, times(10, (i) => i)]);
  },
);

for (const priority of ["urgent", "normal"] as const) {
  simulated(
    `verbs at their concurrency leave slots of their stage to one that is ${priority}`,
    async (c) => {
      const [node, greedy, modest] = [await busyNode(c, { stages: { db: 4 } }), ...await c.pair()];
      const [First, Second, Third] = times(3, (i) =>
        defineVerb({
          id: 2000 + i,
          name: `V${i}`,
          ...Unlimited,
          stage: "db",
          priority: i === 2 ? priority : "normal",
        }));
      for (const verb of [First, Second]) {
        node.handle(verb, () => node.sleep(40).then(() => ONE), { concurrency: 2 });
      }
      node.handle(Third, () => (node.spend(2), node.sleep(5).then(() => ONE)));
      const [ends] = await Promise.all([
        offer(c, 10, 4000, () => modest.request(Third, ONE, node.address, { timeoutMs: 150 })),
        offer(c, 200, 4000, (i) => greedy.request(i % 2 ? First : Second, ONE, node.address)),
      ]);
      assert.equal(count(ends, "OK"), ends.length);
    },
    DUPLEX,
  );
}

simulated(
  "a verb that comes back to itself by another does not deadlock on the heap",
  async (c) => {
    const [a, b, caller] = [await nodeWithHeap(c, 10 * MiB), await c.node(), await c.node()];
    const Back = defineVerb({ id: 2000, name: "BACK", request: bytes, response: bytes });
    a.handle(
      Work,
      (block, parent) => block[0] ? ONE : a.request(Back, block, b.address, { parent }),
    );
    b.handle(Back, (block, parent) => b.request(Work, block.with(0, 1), a.address, { parent }));
    await Promise.all(times(100, () => caller.request(Work, new Uint8Array(40 * KiB), a.address)));
  },
  DUPLEX,
);
