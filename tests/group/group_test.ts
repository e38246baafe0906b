import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { PeerGroup } from "../../lib/group/mod.ts";
import {
  defineVerb,
  json,
  prometheusText,
  RequestFailure,
  RequestFailureReason,
  text,
} from "../../mod.ts";
import { internalsOf } from "../../lib/service/internals.ts";
import {
  budgets,
  Echo,
  failure,
  KiB,
  Note,
  ONE,
  outcome,
  simulated,
  times,
  Work,
} from "../support/cluster.ts";
import { count, offer, Query, server } from "../support/load.ts";
import { decline, Get, Put, rig, Watch } from "./rig.ts";

const DUPLEX = { duplex: true };
const share = (ends: { peer?: number }[], peer: number) =>
  ends.filter((end) => end.peer === peer).length / ends.length;
const errors = (ends: { error?: Error }[]) => ends.flatMap(({ error }) => error?.message ?? []);
const p99 = (ends: { ms: number }[]) =>
  ends.map(({ ms }) => ms).sort((a, b) => a - b)[Math.floor(0.99 * ends.length)];

simulated("a group shares its calls among equal peers, busy or not", async (cluster) => {
  const { load, runs } = await rig(cluster);
  for (const gapMs of [1, 50]) {
    const ends = await load(Get, 300, gapMs);
    for (let peer = 0; peer < 5; peer++) assert(share(ends, peer) > 0.1, `${share(ends, peer)}`);
  }
  assert(runs.length < 610, `${runs.length}`);
});

for (const [spread, gapMs] of [[0, 5], [0, 200], [1, 5]]) {
  const costs = spread ? "varied" : "steady";
  simulated(
    `a slow peer hardly affects latency, with ${costs} costs and a call each ${gapMs} ms`,
    async (c) => {
      const { load, acts } = await rig(c);
      const cost = (ms: number) => () =>
        c.sleep(spread ? -ms * Math.log(1 - c.network.random()) : ms);
      const healthy = (acts.fill(cost(10)), await load(Get, 600, gapMs));
      const slow = (acts[2] = cost(200), await load(Get, 600, gapMs));
      assert.deepEqual(errors(slow), []);
      assert(p99(slow) < 4 * p99(healthy), `${p99(slow)} against ${p99(healthy)}`);
      assert(share(await load(Put, 300, gapMs), 2) < 0.05);
      acts[2] = cost(10);
      assert(share(await load(Put, 600, 50), 2) > 0.05, "it is used again");
    },
    DUPLEX,
  );
}

simulated("a peer that is slow from the start hardly affects latency", async (cluster) => {
  const { load, acts } = await rig(cluster);
  acts[0] = () => cluster.sleep(200);
  const slowest = p99(await load(Get, 1000, 2));
  assert(slowest < 4 * 12, `${slowest}`);
}, DUPLEX);

simulated(
  "a hedged request wins, in the caller's context, and the first is cancelled",
  async (c) => {
    const { client, group, load, acts, row } = await rig(c, 2);
    await load(Get, 20, 20);
    const [storage, seen, signals] = [
      new AsyncLocalStorage(),
      [] as unknown[],
      [] as AbortSignal[],
    ];
    client.intercept({ request: (_, next) => (seen.push(storage.getStore()), next()) });
    acts.fill((signal) => c.sleep(signals.push(signal) % 2 ? 1000 : 10));
    const began = c.now;
    await storage.run("mine", () => group.request(Get, ""));
    await c.sleep(5);
    assert(c.now - began < 50);
    assert.deepEqual(signals.map(({ aborted }) => aborted), [true, false]);
    await group.request(Put, "");
    assert.deepEqual([seen, signals.length, row().secondRequests], [
      ["mine", "mine", undefined],
      3,
      1,
    ]);
  },
  DUPLEX,
);

for (const pauseMs of [0, 500]) {
  simulated(`a rolling restart fails no call, with ${pauseMs} ms between peers`, async (c) => {
    const { load, nodes, start, runs } = await rig(c);
    const loading = load(Put, 1000, 1 + pauseMs / 100);
    for (let peer = 0; peer < 5; peer++) {
      await c.sleep(50 + pauseMs);
      await nodes[peer].shutdown();
      await c.sleep(100);
      await start(peer);
    }
    assert.deepEqual([errors(await loading), runs.length], [[], 1000]);
    await c.sleep(3000);
    const after = await load(Put, 200, 2);
    for (let peer = 0; peer < 5; peer++) assert(share(after, peer) > 0.05, `${peer} is not used`);
  }, DUPLEX);
}

for (const verb of [Put, Get]) {
  simulated(`a crash fails only what was written to that peer, for ${verb.name}`, async (c) => {
    const { client, load, crash, acts, nodes, runs } = await rig(c);
    acts.fill(() => c.sleep(100));
    const loading = load(verb, 600, 1);
    await c.sleep(300);
    await crash(1);
    const failed = (await loading).filter(({ error }) => error);
    if (verb === Get) return assert.deepEqual(failed, []);
    const written = client.metrics().outbound.find(({ peer }) => peer === nodes[1].address)!;
    assert(failed.length > 0 && failed.length <= written.sentCount);
    for (const { error, call } of failed) {
      assert.deepEqual([error!.peer, error!.mayHaveRun], [nodes[1].address, true]);
      assert(runs.every((run) => run.call !== call || run.peer === 1));
    }
  }, DUPLEX);
}

simulated("going round peers that are down or silent is free", async (cluster) => {
  const { group, crash, home, hosts, row } = await rig(cluster);
  await Promise.all([crash(0), crash(1), crash(2)]);
  cluster.network.partition(home, hosts[3]);
  const peers = await Promise.all(times(100, () => group.request(Put, "", { timeoutMs: 2000 })));
  assert.deepEqual([new Set(peers), row().overBudget], [new Set([4]), 0]);
});

simulated("peers that all decline as OVERLOADED see at most 1.2 times the calls", async (c) => {
  const { load, acts, runs, row } = await rig(c);
  await load(Get, 200, 1);
  acts.fill(() => decline());
  runs.length = 0;
  const ends = await load(Get, 200, 1);
  assert(ends.every(({ error }) => error?.reason === "OVERLOADED" && !error.mayHaveRun));
  // A tenth of the calls, and the most that can be saved.
  assert(runs.length > 200 && runs.length <= 200 + 20 + 10, `${runs.length}`);
  assert(row().overBudget > 100);
});

simulated("peers that all decline for another reason see each call once", async (c) => {
  const { load, acts, runs, row } = await rig(c);
  acts.fill(() => decline(RequestFailureReason.CLOSED));
  const ends = await load(Get, 200, 1);
  assert(ends.every(({ error }) => error?.reason === "CLOSED" && !error.mayHaveRun));
  const distinct = new Set(runs.map(({ peer, call }) => `${peer} ${call}`));
  assert.deepEqual([runs.length, distinct.size, row().overBudget], [1000, 1000, 0]);
});

for (
  const [how, ours, others] of [["all are nearly full", 144, 0], ["one is full", 60, 200]] as const
) {
  simulated(`peers that shed fail no call, when ${how}`, async (c) => {
    const stages = { db: { concurrency: 4, maxWaitMs: 50 } };
    const nodes = await Promise.all(times(4, () => server(c, "stage", { stages })));
    const [group, other] = [new PeerGroup(c.client(), nodes.map((n) => n.address)), c.client()];
    const [ends] = await Promise.all([
      offer(c, ours, 3000, () => group.request(Query, Uint8Array.of(25))),
      offer(c, others, 3000, () => other.request(Query, Uint8Array.of(25), nodes[0].address)),
    ]);
    assert.equal(count(ends, "OK"), ends.length);
    assert(nodes.some((node) => node.dropped("OVERLOADED") > 0));
  }, DUPLEX);
}

for (const kind of ["request", "feed"]) {
  simulated(`going round a peer that is still draining is free, for a ${kind}`, async (cluster) => {
    const { group, nodes, row } = await rig(cluster, 2);
    nodes[0].handle(Work, () => cluster.sleep(1000).then(() => ONE));
    const work = outcome(nodes[1].request(Work, ONE, nodes[0].address));
    await cluster.sleep(50);
    const closing = nodes[0].shutdown();
    const first = async () => {
      for await (const peer of group.subscribe(Watch, "")) return peer;
    };
    const peers = await Promise.all(
      times(60, () => kind === "feed" ? first() : group.request(Put, "")),
    );
    assert.deepEqual([new Set(peers), row().retries > 20], [new Set([1]), true]);
    await Promise.all([work, closing]);
  });
}

simulated("a call that a lost link never delivered goes to the same peer again soon", async (c) => {
  const { group, home, hosts, runs } = await rig(c, 1);
  await group.request(Put, "");
  await c.sleep(10_000);
  c.network.partition(home, hosts[0]);
  const call = group.request(Put, "", { timeoutMs: 400 });
  await c.sleep(5);
  for (const connection of c.network.connections) connection.reset();
  c.network.heal();
  assert.deepEqual([await call, runs.length], [0, 2]);
}, DUPLEX);

simulated("a group's own failure is a nested one to a handler's caller", async (cluster) => {
  const [a, b] = await cluster.pair();
  const group = new PeerGroup(b, []);
  b.handle(Work, (bytes, parent) => group.request(Echo, bytes, { parent }));
  await failure(a.request(Work, ONE, b.address), "UNKNOWN", /has no peer/);
}, DUPLEX);

simulated("a call that fails at once keeps no payload", async (cluster) => {
  const client = cluster.client();
  const { kept } = internalsOf(client).caller;
  const [take, leases] = [kept.take.bind(kept), [] as ReturnType<typeof kept.take>[]];
  kept.take = (...args) => leases[leases.length] = take(...args);
  assert.equal(await outcome(new PeerGroup(client, []).request(Echo, ONE)), "NODE_DOWN");
  assert.deepEqual(leases.map((lease) => lease!.payload), [undefined]);
}, DUPLEX);

simulated("a call does not change its signal's reason", async (cluster) => {
  const { group, acts, runs } = await rig(cluster, 2);
  const abort = new AbortController();
  const reason = RequestFailure.declined(RequestFailureReason.CLOSED);
  acts.fill(() => runs.length === 1 ? Promise.reject(new Error()) : abort.abort(reason));
  const error = await failure(group.request(Get, "", { signal: abort.signal }), "CLOSED");
  assert.deepEqual([error === reason, reason.mayHaveRun], [true, false]);
}, DUPLEX);

simulated("hedged requests keep to the budget when every peer turns slow", async (cluster) => {
  const { load, acts, runs } = await rig(cluster);
  await load(Get, 200, 1);
  acts.fill(() => cluster.sleep(1000));
  await load(Get, 200, 1);
  assert(runs.length > 410 && runs.length <= 440, `${runs.length}`);
}, DUPLEX);

simulated("a peer that declines is ejected, and tried again when it is back", async (c) => {
  const { load, acts, runs } = await rig(c);
  acts[0] = () => decline();
  assert.deepEqual(errors(await load(Put, 500, 5)), []);
  assert(runs.length < 520, `${runs.length}`);
  acts[0] = acts[1];
  await c.sleep(5000);
  assert(share(await load(Put, 200, 5), 0) > 0.1);
});

simulated(
  "a call is retried only if that is safe, and its failure accounts for every attempt",
  async (cluster) => {
    const { group, acts, runs } = await rig(cluster, 2);
    acts.fill(() => runs.length === 1 ? Promise.reject(new Error("broken")) : decline());
    assert((await failure(group.request(Put, ""), "UNKNOWN")).mayHaveRun);
    assert.equal(runs.splice(0).length, 1);
    assert((await failure(group.request(Get, ""), "OVERLOADED")).mayHaveRun);
    assert.deepEqual(runs.map(({ peer }) => peer).sort(), [0, 1]);
    assert.equal((await failure(group.request(Put, ""), "OVERLOADED")).mayHaveRun, false);
  },
);

simulated("a nested request that is declined does not move its parent", async (cluster) => {
  const { group, acts, nodes, runs } = await rig(cluster, 2);
  nodes[0].handle(Work, () => decline());
  acts.fill(() => nodes[1].request(Work, new Uint8Array(), nodes[0].address));
  assert((await failure(group.request(Put, ""), "UNKNOWN")).mayHaveRun);
  assert.equal(runs.length, 1);
});

simulated("all attempts share the deadline and the signal", async (cluster) => {
  const { group, acts, runs } = await rig(cluster);
  let last: AbortSignal;
  acts.fill((signal) => (last = signal, cluster.sleep(100).then(() => decline())));
  const began = cluster.now;
  await failure(group.request(Put, "", { timeoutMs: 150 }), "TIMEOUT");
  assert.deepEqual([Math.round(cluster.now - began), runs.length], [150, 2]);
  const abort = new AbortController();
  cluster.sleep(150).then(() => abort.abort("enough"));
  const call = () => group.request(Put, "", { signal: abort.signal }).catch((reason) => reason);
  assert.deepEqual([await call(), await call()], ["enough", "enough"]);
  await cluster.sleep(5);
  assert(last!.aborted);
  await cluster.sleep(500);
  assert.equal(runs.length, 4);
}, DUPLEX);

simulated("a retry sends the payload as it was at the call", async (cluster) => {
  const { group, nodes } = await rig(cluster, 2);
  let seen = 0;
  for (const node of nodes) node.handle(Work, (bytes) => seen++ === 0 ? decline() : bytes);
  const payload = Uint8Array.of(1);
  const reply = group.request(Work, payload);
  payload[0] = 2;
  assert.deepEqual([[...await reply], seen], [[1], 2]);
});

simulated("the payloads of calls that wait for a peer are bounded", async (cluster) => {
  const limits = { outbound: budgets(64 * KiB, 64 * KiB), maxMessageBytes: 32 * KiB };
  const { group, crash, start } = await rig(cluster, 1, { limits });
  await crash(0);
  const ends = [];
  for (let i = 0; i < 20; i++, await cluster.sleep(10)) {
    ends.push(group.request(Echo, new Uint8Array(30 * KiB)).then(() => 1, () => 0));
  }
  await start(0);
  assert.deepEqual(await Promise.all(ends), times(20, (i) => i < 16 ? 0 : 1));
}, DUPLEX);

simulated("while every peer is down a call waits, unless it has failFast", async (cluster) => {
  const { group, crash, start } = await rig(cluster, 2);
  await Promise.all([crash(0), crash(1)]);
  const began = cluster.now;
  await failure(group.request(Put, "", { failFast: true }), "NODE_DOWN");
  assert(cluster.now - began < 20);
  assert(!(await failure(group.request(Put, "", { timeoutMs: 700 }), "NODE_DOWN")).mayHaveRun);
  const waiting = group.request(Put, "");
  await cluster.sleep(2000);
  await start(1);
  assert.equal(await waiting, 1);
});

for (const what of ["group", "service"]) {
  simulated(`the end of the ${what} fails the calls that wait, and later ones`, async (cluster) => {
    const { client, group, crash } = await rig(cluster, 1);
    await crash(0);
    const waiting = failure(group.request(Put, ""), "CLOSED");
    await cluster.sleep(100);
    if (what === "group") group[Symbol.dispose]();
    else await client.shutdown();
    assert.equal((await waiting).mayHaveRun, false);
    assert.equal((await failure(group.request(Put, ""), "CLOSED")).mayHaveRun, false);
    assert.deepEqual(client.metrics().groups, []);
  }, DUPLEX);
}

simulated("setPeers moves new calls, and lets the others finish", async (cluster) => {
  const { group, nodes } = await rig(cluster, 2);
  group.setPeers([nodes[0].address, nodes[0].address]);
  assert.deepEqual(group.peers, [nodes[0].address]);
  const first = group.request(Put, "");
  group.setPeers([nodes[1].address]);
  assert.deepEqual([await group.request(Put, ""), await first], [1, 0]);
  group.setPeers([]);
  await failure(group.request(Put, ""), "NODE_DOWN", /has no peer/);
});

simulated("a group follows every address of a name", async (cluster) => {
  const { group, load, hosts, nodes } = await rig(cluster, 3);
  group.setPeers({ name: "Cache:7000" });
  const unknown = await failure(group.request(Put, "", { failFast: true }), "NODE_DOWN");
  assert.match(String(unknown.cause), /Cannot resolve cache/);
  const early = group.request(Put, "");
  cluster.network.setName("cache", hosts[0], hosts[1]);
  await early;
  const used = async () => [...new Set((await load(Put, 40, 1)).map(({ peer }) => peer))].sort();
  assert.deepEqual(await used(), [0, 1]);
  for (const ips of [[hosts[1], hosts[2]], []]) {
    cluster.network.setName("cache", ...ips);
    await cluster.sleep(6000);
    assert.deepEqual([await used(), group.peers], [[1, 2], [nodes[1].address, nodes[2].address]]);
  }
});

simulated("a group has a row in the metrics", async (cluster) => {
  const { client, group, acts, runs } = await rig(cluster, 2);
  acts.fill(() => runs.length === 1 ? decline() : runs.length === 3 && Promise.reject(new Error()));
  await group.request(Put, "");
  await assert.rejects(group.request(Put, ""), RequestFailure);
  using _second = new PeerGroup(client, []);
  const [first, second] = client.metrics().groups;
  const counts = { calls: 2, failures: 1, retries: 1, secondRequests: 0, overBudget: 0 };
  assert.deepEqual(first, { name: "group", peers: 2, available: 1, ...counts });
  assert.equal(second.name, "group 2");
  assert.match(
    prometheusText(client.metrics()),
    /^internode_group_retries_total\{.*"group".*\} 1$/m,
  );
  assert.match(prometheusText(client.metrics()), /TYPE internode_group_available_peers gauge/);
}, DUPLEX);

simulated("a group checks its arguments", async (cluster) => {
  const { client, group, runs, row } = await rig(cluster, 2);
  const make = (peers: unknown, options?: unknown) => () =>
    new PeerGroup(client, peers as never, options as never);
  assert.throws(() => new PeerGroup({} as never, []), /a MessagingService/);
  for (const peers of ["db:7000", null, {}]) assert.throws(make(peers), /a list of addresses/);
  assert.throws(make({ name: "db" }), /has no port/);
  assert.throws(make([], { label: "group" }), /no other group/);
  assert.throws(make([], { lable: "" }), /no key "lable"/);
  assert.throws(() => group.setPeers(["db:7000", "db"]), /has no port/);
  await assert.rejects(group.request(Note as never, undefined as never), /one-way/);
  await assert.rejects(group.request(Put, "", { timeout: 1 } as never), /no key "timeout"/);
  await failure(group.request(Get, 1 as never), "SERIALIZATION");
  assert.deepEqual([client.metrics().groups.length, row().available, runs], [1, 2, []]);
}, DUPLEX);

simulated("a call whose signal aborts while its payload is encoded is never sent", async (c) => {
  const { group, runs } = await rig(c);
  const controller = new AbortController();
  const request: typeof text = {
    ...text,
    encode(value, out) {
      controller.abort(new Error("no longer wanted"));
      text.encode(value, out);
    },
  };
  const verb = defineVerb({ id: Put.id, name: Put.name, request, response: json<number>() });
  await assert.rejects(group.request(verb, "x", { signal: controller.signal }), /no longer wanted/);
  await c.sleep(100);
  assert.deepEqual(runs, []);
}, DUPLEX);
