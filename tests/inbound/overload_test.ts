import assert from "node:assert/strict";
import {
  bytes,
  defineVerb,
  Message,
  MessagingService,
  prometheusText,
  RequestFailure,
  RequestFailureReason,
} from "../../mod.ts";
import {
  failure,
  ONE,
  outcome,
  simulated,
  sum,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";
import { ask, count, type Ended, offer, Query, server } from "../support/load.ts";
import { test } from "../support/test.ts";

const DUPLEX = { duplex: true };

/** Ways to cost 20 ms on average, so that a `server` can answer 50 a second. */
const COSTS: Record<string, (cluster: VirtualCluster) => number> = {
  steady: () => 20,
  mixed: ({ network }) => network.random() < 0.25 ? 50 : 10,
  changing: ({ now }) => now % 4000 < 2000 ? 15 : 40,
};

/** The share of a `server`'s time, from the 7th second to the 11th, that went into answers. */
function usefulShare(ends: Ended[], costMs: (index: number) => number = () => 20) {
  const within = ({ how, sentAt, tookMs }: Ended) =>
    how === "OK" && sentAt + tookMs >= 7000 && sentAt + tookMs < 11_000;
  return sum(ends.map((end, index) => within(end) ? costMs(index) : 0)) / 4000;
}

for (const place of ["stage", "thread"] as const) {
  for (const [kind, costOf] of Object.entries(COSTS)) {
    for (const load of [1.2, 10]) {
      simulated(
        `a ${place} at ${load} times its capacity goes on answering: ${kind}`,
        async (c) => {
          const [node, caller] = [await server(c, place), await c.node()];
          const costs: number[] = [];
          const perSecond = load * (kind === "changing" ? 67 : 50);
          const ends = await offer(
            c,
            perSecond,
            11_000,
            (i) => ask(caller, node, costs[i] = costOf(c)),
          );
          assert(
            usefulShare(ends, (i) => costs[i]) >= 0.9,
            `${usefulShare(ends, (i) => costs[i])}`,
          );
          assert(node.runs.length <= ends.length - count(ends, "OVERLOADED"), "a refused one ran");
          await c.sleep(100);
          await ask(caller, node, 1, 20);
        },
        DUPLEX,
      );
    }
  }

  simulated(`a ${place} leaves time for the reply to a distant client`, async (cluster) => {
    const [node, caller] = [await server(cluster, place), cluster.client()];
    const ends = await offer(cluster, 100, 11_000, () => ask(caller, node, 20));
    assert(usefulShare(ends) >= 0.9);
  }, { ...DUPLEX, delayMs: 80, jitterMs: 10 });

  simulated(`a ${place} sheds in silence for a caller that knows no refusal`, async (cluster) => {
    const [node, caller] = [await server(cluster, place), await cluster.node({ duplex: false })];
    const ends = await offer(cluster, 100, 11_000, () => ask(caller, node, 20));
    assert(usefulShare(ends) >= 0.9);
    assert.equal(count(ends, "OVERLOADED"), 0);
    assert(node.in.shedCount > 300);
  }, DUPLEX);

  simulated(`a ${place} with shedding: false lets requests wait until they expire`, async (c) => {
    const [node, caller] = [await server(c, place, { shedding: false }), await c.node()];
    const ends = await offer(c, 100, 11_000, () => ask(caller, node, 20));
    assert.deepEqual([count(ends, "OVERLOADED"), node.in.shedCount], [0, 0]);
    assert(usefulShare(ends) < 0.2);
  }, DUPLEX);

  simulated(`a ${place} refuses nothing of a burst that it can finish`, async (cluster) => {
    const [node, caller] = [await server(cluster, place), await cluster.node()];
    const before = await offer(cluster, 30, 4000, () => ask(caller, node, 100));
    assert(count(before, "OVERLOADED") > 0);
    await cluster.sleep(300);
    // One that is too impatient for the burst says nothing about the others.
    const burst = times(490, (i) => outcome(ask(caller, node, 2, i === 200 ? 50 : 1000)));
    assert.deepEqual((await Promise.all(burst)).filter((how) => how !== "OK"), ["TIMEOUT"]);
  }, DUPLEX);

  simulated(`in a ${place}, a peer that asks for less than its share loses nothing`, async (c) => {
    const [node, modest] = [await server(c, place), await c.node()];
    const greedy = await c.pair();
    const [ends] = await Promise.all([
      offer(c, 130, 5000, () => ask(modest, node, 2, 500)),
      ...greedy.map((peer) => offer(c, 100, 5000, () => ask(peer, node, 30, 2000))),
    ]);
    assert.equal(count(ends, "OK"), ends.length);
  }, DUPLEX);

  simulated(`a ${place} sheds no one-way message`, async (cluster) => {
    const [node, caller] = [await server(cluster, place), await cluster.node()];
    const send = () => caller.send(Message.out(Query, Uint8Array.of(20)), node.address);
    await offer(cluster, 100, 4000, () => Promise.resolve(send()));
    await cluster.sleep(1100);
    assert.deepEqual([node.in.shedCount, caller.out.overloadCount], [0, 0]);
    assert(node.in.expiredCount > 100 && node.runs.length > 200);
  }, DUPLEX);
}

simulated("under overload, a reply leaves before the next handler runs", async (cluster) => {
  const [node, callers] = [await server(cluster, "thread"), await cluster.pair()];
  const calls: Promise<string>[] = [];
  for (; cluster.now < 3000; await cluster.sleep(3)) {
    calls.push(outcome(ask(callers[calls.length % 2], node, 30, 500)));
  }
  const answered = (await Promise.all(calls)).filter((how) => how === "OK").length;
  assert(answered >= node.runs.length - 3, `${answered} of ${node.runs.length} came in time`);
}, DUPLEX);

simulated("a stage's refusal comes at once, says that nothing ran, and is counted", async (c) => {
  const [node, caller] = [await server(c, "stage"), await c.node()];
  const errors: RequestFailure[] = [];
  const call = () => ask(caller, node, 20).catch((error) => Promise.reject(errors[0] = error));
  const load = offer(c, 200, 4000, call);
  await c.sleep(3500);
  const { stages: [stage] } = node.metrics();
  assert(stage.waitMs > 100 && stage.waitMs < 250);
  assert.deepEqual(
    [node.in.shedCount, node.dropped("OVERLOADED")],
    times(2, () => stage.shedCount),
  );
  const text = prometheusText(node.metrics());
  assert(text.includes(`internode_stage_shed_messages_total{stage="db"} ${stage.shedCount}\n`));
  assert.match(text, /stage_wait_seconds gauge\n\w+\{stage="db"\} 0\.[12]/);
  const refused = (await load).filter(({ how, sentAt }) => how !== "OK" && sentAt > 2500);
  assert(refused.length > 150 && refused.every(({ tookMs }) => tookMs < 5));
  const [{ reason, remote, mayHaveRun }] = errors;
  assert.deepEqual([reason, remote, mayHaveRun], ["OVERLOADED", true, false]);
}, DUPLEX);

simulated("a stage never idles while a request waits, however poor its chances", async (c) => {
  const [node, caller] = [await server(c, "stage", { stages: { db: 1 } }), await c.node()];
  const load = offer(c, 10, 6000, () => ask(caller, node, 240));
  for (await c.sleep(100); c.now < 6000; await c.sleep(50)) {
    const { running, queued } = node.metrics().stages[0];
    assert(running === 1 || queued === 0);
  }
  await load;
  assert(node.runs.length >= 6);
}, DUPLEX);

simulated("a stage takes urgent verbs first, and each peer's others in order", async (cluster) => {
  const [node, caller] = [
    await server(cluster, "stage", { stages: { db: 1 } }),
    await cluster.node(),
  ];
  const spec = { request: bytes, response: bytes, stage: "db", priority: "urgent" } as const;
  const Vote = defineVerb({ id: 2000, name: "VOTE", ...spec });
  node.handle(Vote, (request) => (node.runs.push(request), cluster.sleep(50).then(() => ONE)));
  const calls = times(4, (i) => ask(caller, node, 10 + i));
  await cluster.sleep(10);
  await Promise.all([
    ...calls,
    ...times(3, (i) => caller.request(Vote, Uint8Array.of(i), node.address)),
  ]);
  assert.deepEqual(node.runs.map(([first]) => first), [10, 0, 1, 2, 11, 12, 13]);
});

for (const place of ["stage", "thread"] as const) {
  simulated(`maxWaitMs trades a ${place}'s queue for low latency`, async (cluster) => {
    const node = await server(cluster, place, {
      stages: { db: { concurrency: 4, maxWaitMs: 100 } },
    });
    const caller = await cluster.node();
    const ends = await offer(cluster, 150, 11_000, () => ask(caller, node, 20));
    assert(usefulShare(ends) >= 0.9);
    assert(Math.max(...ends.map(({ tookMs }) => tookMs)) < 200);
    const old = await cluster.node({ duplex: false });
    await Promise.all(times(40, () => ask(old, node, 20)));
  }, DUPLEX);
}

test("shedding and maxWaitMs are checked", () => {
  assert.throws(() => new MessagingService({ shedding: 1 as never }), /shedding/);
  const stages = { db: { concurrency: 1, maxWaitMs: -1 } };
  assert.throws(() => new MessagingService({ stages }), /stages.db.maxWaitMs/);
});

simulated("a write that was shed is hinted, and one that a handler refused is not", async (c) => {
  const hints: string[] = [];
  const caller = await c.node({
    onHint: ({ verb }, _, reason) => hints.push(`${verb.name} ${reason}`),
  });
  const node = await server(c, "stage", { stages: { db: { concurrency: 1, maxWaitMs: 10 } } });
  node.handle(Work, () => {
    throw RequestFailure.declined(RequestFailureReason.OVERLOADED, "not now");
  });
  const write = (verb: typeof Work) =>
    caller.fanOut(verb, Uint8Array.of(50), [node.address], { allowHints: true });
  await Promise.allSettled([write(Query), write(Query), write(Work)]);
  assert.deepEqual([hints, node.runs.length], [["QUERY OVERLOADED"], 1]);
}, DUPLEX);

for (const duplex of [true, false]) {
  simulated(
    `a forwarded copy is refused only if its first sender knows how: ${duplex}`,
    async (c) => {
      const [writer, relay] = [await c.node({ duplex }), await server(c, "stage")];
      const node = await server(c, "stage", { stages: { db: { concurrency: 1, maxWaitMs: 10 } } });
      const busy = ask(writer, node, 50);
      await c.sleep(10);
      const { promise, resolve } = Promise.withResolvers<string>();
      const callback = {
        onResponse: ({ from }: Message) => from === node.address && resolve("OK"),
        onFailure: (_: unknown, reason: string) => resolve(reason),
      };
      const params = { forwardTo: [{ address: node.address }] };
      writer.sendWriteWithCallback(
        Message.out(Query, ONE, { params }),
        relay.address,
        callback,
        false,
      );
      assert.equal(await promise, duplex ? "OVERLOADED" : "OK");
      await busy;
    },
    DUPLEX,
  );
}

simulated(
  "a request that need not wait runs, though its verb takes longer than it has",
  async (c) => {
    const [node, caller] = [await server(c, "stage"), await c.node()];
    await offer(c, 100, 3000, () => ask(caller, node, 50));
    const before = node.runs.length;
    await failure(ask(caller, node, 50, 20), "TIMEOUT");
    assert.equal(node.runs.length, before + 1);
  },
  DUPLEX,
);
