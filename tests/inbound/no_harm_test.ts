// Nodes and links that are only slow, far, bursty or catching up must lose nothing to a rule that
// is meant for overload.

import assert from "node:assert/strict";
import { bytes, defineVerb, type MessagingOptions } from "../../mod.ts";
import {
  Echo,
  live,
  Note,
  ONE,
  outcome,
  simulated,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";
import { ask, busyNode, count, offer, Query, server } from "../support/load.ts";
import { ON_DENO } from "../support/test.ts";

const DUPLEX = { duplex: true };

/** Ways in which a node whose `Query` takes 40 ms falls behind for this long. */
const SETBACKS = {
  "its dependency has hung": (hang: (ms: number) => void) => hang,
  "it has paused": (_: unknown, spend: (ms: number) => void) => spend,
};

for (const [name, setBack] of Object.entries(SETBACKS)) {
  for (const ms of [900, 3000]) {
    for (const limit of ["stage", "concurrency"]) {
      simulated(`a ${limit} answers all that it can after ${name} for ${ms} ms`, async (c) => {
        const answered = async (shedding: boolean) => {
          const stages: MessagingOptions["stages"] = limit === "stage" ? { db: 8 } : {};
          const [node, caller] = [await busyNode(c, { shedding, stages }), await c.node()];
          let hungUntil = 0;
          const work = () => node.sleep(Math.max(0, hungUntil - c.now) + 40).then(() => ONE);
          node.handle(Query, work, { concurrency: limit === "stage" ? undefined : 8 });
          node.sleep(1000).then(() => setBack((ms) => hungUntil = c.now + ms, node.spend)(ms));
          const ends = await offer(c, 140, 1000 + ms + 1000, () => ask(caller, node, 0));
          return count(ends.filter(({ sentAt }) => sentAt > 1000), "OK");
        };
        const [withIt, without] = [await answered(true), await answered(false)];
        assert(withIt >= 0.95 * without, `it answered ${withIt}, and ${without} without shedding`);
      }, DUPLEX);
    }
  }
}

/** Asks a `server`, and gives up by a signal. */
function askUntil(
  cluster: VirtualCluster,
  abortMs: number,
  call: (signal: AbortSignal) => Promise<unknown>,
) {
  const controller = new AbortController();
  cluster.sleep(abortMs).then(() => controller.abort({ reason: "ABORTED" }));
  return call(controller.signal);
}

for (const place of ["stage", "thread"] as const) {
  simulated(`a ${place} learns from aborts, and sheds only for the peer that aborts`, async (c) => {
    const [node, hasty, patient] = [await server(c, place), ...await c.pair()];
    const hastily = (signal: AbortSignal) =>
      hasty.request(Query, Uint8Array.of(20), node.address, { signal, timeoutMs: 10_000 });
    const load = offer(c, 100, 8000, () => askUntil(c, 500, hastily));
    await c.sleep(6000);
    await Promise.all(times(40, () => ask(patient, node, 20, 10_000)));
    const ends = (await load).filter(({ sentAt }) => sentAt > 2000 && sentAt < 6000);
    assert(count(ends, "OK") >= 0.9 * 200, `${count(ends, "OK")} were answered`);
  }, DUPLEX);

  simulated(`aborts in a ${place} cost the same peer's other requests nothing`, async (c) => {
    const [node, caller] = [await server(c, place), await c.node()];
    const hastily = (signal: AbortSignal) =>
      caller.request(Query, ONE, node.address, { signal, timeoutMs: 10_000 });
    const [ends] = await Promise.all([
      offer(c, 75, 5000, () => ask(caller, node, 20, 10_000)),
      offer(c, 100, 5000, () => askUntil(c, 50, hastily)),
    ]);
    assert.equal(count(ends, "OK"), ends.length);
  }, DUPLEX);

  simulated(`a ${place} sheds nothing because the same peer aborts another verb`, async (c) => {
    const [node, caller] = [await server(c, place), await c.node()];
    node.handle(Work, () => node.sleep(1000).then(() => ONE));
    const abortable = (verb: typeof Work) => (signal: AbortSignal) =>
      caller.request(verb, ONE, node.address, { signal, timeoutMs: 10_000 });
    const [ends] = await Promise.all([
      offer(c, 75, 5000, () => ask(caller, node, 20, 10_000)),
      offer(c, 100, 5000, () => askUntil(c, 50, abortable(Query))),
      offer(c, 200, 5000, () => askUntil(c, 500, abortable(Work))),
    ]);
    assert.equal(count(ends, "OK"), ends.length);
  }, DUPLEX);

  simulated(`a ${place} learns from the aborts of several verbs of one peer`, async (c) => {
    const [node, caller] = [await busyNode(c, { stages: { db: 4 } }), await c.node()];
    const stage = place === "stage" ? "db" : undefined;
    const verbs = times(
      4,
      (i) => defineVerb({ id: 1200 + i, name: `V${i}`, request: bytes, response: bytes, stage }),
    );
    for (const verb of verbs) {
      node.handle(verb, () => stage ? node.sleep(80).then(() => ONE) : (node.spend(20), ONE));
    }
    const hastily = (i: number) => (signal: AbortSignal) =>
      caller.request(verbs[i % 4], ONE, node.address, { signal, timeoutMs: 10_000 });
    const all = await offer(c, 100, 8000, (i) => askUntil(c, 500, hastily(i)));
    const ends = all.filter(({ sentAt }) => sentAt > 3000 && sentAt < 7000);
    assert(count(ends, "OK") >= 0.9 * 200, `${count(ends, "OK")} were answered`);
  }, DUPLEX);

  simulated(
    `an overloaded ${place} answers early, though each of its peers asks little`,
    async (c) => {
      const [node, callers] = [await server(c, place), times(200, () => c.client())];
      const ends = await offer(c, 100, 8000, (i) => ask(callers[i % 200], node, 20));
      const answers = ends.filter(({ sentAt, how }) => sentAt > 4000 && how === "OK");
      assert(answers.length >= 0.9 * 200, `${answers.length} were answered`);
      assert(answers.filter(({ tookMs }) => tookMs < 500).length > answers.length / 2);
    },
    DUPLEX,
  );
}

simulated("a rarely used verb is not shed because the same peer aborts a busy one", async (c) => {
  const [node, caller] = [await server(c, "stage"), await c.node()];
  const Rare = defineVerb({ id: 1200, name: "RARE", request: bytes, response: bytes, stage: "db" });
  node.handle(Rare, () => node.sleep(80).then(() => ONE));
  const hastily = (signal: AbortSignal) =>
    caller.request(Query, Uint8Array.of(20), node.address, { signal, timeoutMs: 10_000 });
  const [ends] = await Promise.all([
    offer(c, 1, 15_000, () => caller.request(Rare, ONE, node.address, { timeoutMs: 10_000 })),
    offer(c, 100, 15_000, () => askUntil(c, 500, hastily)),
  ]);
  assert.equal(count(ends, "OK"), ends.length);
}, DUPLEX);

simulated("late requests with a short timeout get none with a long timeout shed", async (c) => {
  const [node, caller] = [await server(c, "thread"), await c.node()];
  const large = new Uint8Array(60_000);
  const [work, bulk, pings] = await Promise.all([
    offer(c, 300, 600, () => ask(caller, node, 10, 10_000)),
    offer(c, 10, 2000, () => caller.request(Echo, large, node.address)),
    offer(c, 50, 2000, () => caller.request(Echo, ONE, node.address, { timeoutMs: 100 })),
  ]);
  assert.equal(count([...work, ...bulk], "OK"), work.length + bulk.length);
  assert(count(pings, "OK") < pings.length / 2);
}, DUPLEX);

simulated("a longer route is not taken for a queue", async (c) => {
  const [node, caller] = await c.pair();
  const ping = (timeoutMs: number) => caller.request(Echo, ONE, node.address, { timeoutMs });
  const pings = offer(c, 100, 14_000, () => ping(4000));
  for (const { faults } = c.network; faults.delayMs < 400; await c.sleep(20)) faults.delayMs += 3;
  await c.sleep(6500);
  await outcome(ping(370));
  const bulk = () =>
    caller.request(Echo, new Uint8Array(40_000), node.address, { timeoutMs: 1000 });
  const ends = [...await offer(c, 2, 3000, bulk), ...await pings];
  assert.equal(count(ends, "OK"), ends.length);
}, { ...DUPLEX, delayMs: 20 });

for (const [senders, costMs] of [[60, 40], [3, 600]]) {
  simulated(
    `a node that is busy with ${senders} senders keeps their links and their order`,
    async (c) => {
      const [node, clients] = [await busyNode(c), times(senders, () => c.client())];
      const order = new Map<string, number[]>();
      node.handle(Note, ([index], { from }) => {
        order.set(from, [...order.get(from) ?? [], index]);
        node.spend(costMs);
      });
      for (const client of clients) await client.request(Echo, ONE, node.address);
      for (let i = 0; i < 8; i++, await c.sleep(i < 4 ? 50 : 700)) {
        for (const client of clients) {
          client.notify(Note, Uint8Array.of(i), node.address, { timeoutMs: 60_000 });
        }
      }
      await c.sleep(25_000);
      assert.deepEqual([...order.values()], times(senders, () => times(8, (i) => i)));
      assert.deepEqual(clients.flatMap(({ seen }) => seen.disconnect), []);
    },
    DUPLEX,
  );
}

simulated("a graceful shutdown right after a pause runs what waited in the socket", async (c) => {
  const [node, sender] = [await busyNode(c), await c.node()];
  let notes = 0;
  node.handle(Note, () => void notes++);
  await sender.request(Echo, ONE, node.address);
  const closed = node.sleep(1).then(() => (node.spend(300), node.shutdown()));
  for (let i = 0; i < 50; i++, await c.sleep(2)) {
    sender.notify(Note, new Uint8Array(2000), node.address);
  }
  await closed;
  assert.equal(notes, 50);
});

live("a graceful shutdown runs what a real socket holds unread", async (cluster) => {
  for (let tries = 0; tries < 50; tries++) {
    const [node, sender] = await cluster.pair();
    let notes = 0;
    node.handle(Note, () => void notes++);
    await sender.request(Echo, ONE, node.address);
    times(50, () => sender.notify(Note, new Uint8Array(500), node.address));
    // The write must end within these microtasks, in which the node cannot read. It mostly does.
    for (let turn = 0; turn < 1000; turn++) await undefined;
    if (sender.out.pendingCount > 0 && ON_DENO) continue;
    await node.shutdown();
    if (notes > 0 || ON_DENO) return assert.equal(notes, 50);
  }
  assert.fail("the messages never reached the socket in time");
});

for (const size of [100, 16_000, 200_000]) {
  simulated(
    `a graceful shutdown says goodbye though callers of ${size} bytes never pause`,
    async (c) => {
      const [node, caller] = [await busyNode(c), await c.node()];
      node.handle(Work, () => (node.spend(10), ONE));
      const loops = times(32, async () => {
        const options = { failFast: true };
        while (
          await outcome(caller.request(Work, new Uint8Array(size), node.address, options)) === "OK"
        );
      });
      await c.sleep(1000);
      await Promise.all([node.shutdown(), ...loops]);
      assert(c.now < 2000, `it took until ${c.now} ms`);
    },
    DUPLEX,
  );
}

simulated("a producer that awaits ready loses nothing to a handler that computes", async (c) => {
  const [node, producer] = [await busyNode(c), await c.node()];
  let notes = 0;
  node.handle(Note, () => void (notes++, node.spend(2)));
  for (let left = 12_000; left > 0; left--) {
    await producer.ready(node.address);
    producer.notify(Note, new Uint8Array(1000), node.address);
  }
  await c.sleep(10_000);
  assert.deepEqual([notes, producer.seen.disconnect], [12_000, []]);
}, { bufferBytes: 256 * 1024 });
