// A group blames a peer only for what the peer did, and only for the verb that it did it with.

import assert from "node:assert/strict";
import { PeerGroup } from "../../lib/group/mod.ts";
import { defineVerb, RequestFailure, RequestFailureReason, text } from "../../mod.ts";
import { failure, outcome, simulated, sum, times, Work } from "../support/cluster.ts";
import { decline, Get, Put, rig, Watch } from "./rig.ts";

const { CLOSED, SERIALIZATION, TIMEOUT, UNKNOWN } = RequestFailureReason;
const DUPLEX = { duplex: true };
const errors = (ends: { error?: Error }[]) => ends.flatMap(({ error }) => error?.message ?? []);
const runsOn = (runs: { peer: number }[], peer: number) =>
  runs.filter((run) => run.peer === peer).length;

const FAST_FAILURES = {
  "an exception": () => new Error("no database"),
  "a code": () => new RequestFailure(UNKNOWN, "no database", { code: "DB_DOWN" }),
  "TIMEOUT": () => new RequestFailure(TIMEOUT),
  "SERIALIZATION": () => new RequestFailure(SERIALIZATION),
};
for (const [how, make] of Object.entries(FAST_FAILURES)) {
  simulated(`a peer that fails at once with ${how} draws few calls`, async (c) => {
    const { load, acts } = await rig(c, 3);
    acts.fill(() => c.sleep(50))[0] = () => Promise.reject(make());
    for (const gapMs of [1, 100]) {
      const failed = errors(await load(Put, 300, gapMs)).length;
      assert(failed > 0 && failed < 30, `${failed} failed with a call each ${gapMs} ms`);
    }
    acts[0] = acts[1];
    const ends = await load(Put, 600, 50);
    assert(ends.filter(({ peer }) => peer === 0).length > 60, "it is used again");
  }, DUPLEX);
}

for (const rate of [0.3, 1]) {
  simulated(`peers that all fail ${100 * rate}% of calls share them evenly`, async (c) => {
    const { load, acts, runs, row } = await rig(c, 4);
    let ejected = 0;
    acts.fill(async () => {
      if (runs.length % 10 === 0) ejected += 4 - row().available;
      await c.sleep(10);
      if (c.network.random() < rate) throw new RequestFailure(UNKNOWN, "", { code: "NOT_FOUND" });
    });
    await load(Put, 1000, 2);
    for (let peer = 0; peer < 4; peer++) assert(runsOn(runs, peer) > 170, `${runsOn(runs, peer)}`);
    assert(ejected < 20, `${ejected} of 400 looks found a peer ejected`);
  }, DUPLEX);
}

simulated("one heavy call does not cost its peer its share", async (c) => {
  const { load, acts } = await rig(c, 3);
  await load(Put, 30, 20);
  acts.fill(() => c.sleep(2000));
  const [heavy] = await load(Put, 1, 0);
  acts.fill(() => c.sleep(10));
  const served = (await load(Put, 100, 20)).filter(({ peer }) => peer === heavy.peer).length;
  assert(served >= 10, `${served}`);
}, DUPLEX);

simulated("a deadline that no peer meets counts against none", async (c) => {
  const { group, load, row } = await rig(c, 3);
  await load(Put, 30, 5);
  for (let i = 0; i < 50; i++) {
    await failure(group.request(Put, "", { timeoutMs: 5 }), "TIMEOUT");
    assert.equal(row().available, 3);
  }
}, DUPLEX);

simulated("a peer that misses deadlines which the others meet gets few calls", async (c) => {
  const { group, acts } = await rig(c, 3);
  acts[0] = () => c.sleep(1000);
  const ends = [];
  for (let i = 0; i < 400; i++) ends.push(await outcome(group.request(Put, "", { timeoutMs: 30 })));
  const late = ends.filter((end) => end === "TIMEOUT").length;
  assert(late > 0 && late < 20, `${late}`);
}, DUPLEX);

for (const how of ["decline", "lack"]) {
  simulated(`a verb that most peers ${how} finds its peer, and moves no other verb`, async (c) => {
    const Rare = defineVerb({ id: 3002, name: "RARE", request: text, response: text });
    const { group, nodes, load, runs, row } = await rig(c, 4);
    nodes[0].handle(Rare, () => "done");
    if (how === "decline") {
      for (const node of nodes.slice(1)) {
        node.handle(Rare, () => decline(UNKNOWN));
      }
    }
    const others = load(Put, 400, 5);
    for (let i = 0; i < 10; i++, await c.sleep(200)) {
      await Promise.all(times(20, () => group.request(Rare, "")));
    }
    assert.deepEqual([errors(await others), row().overBudget], [[], 0]);
    for (let peer = 0; peer < 4; peer++) assert(runsOn(runs, peer) > 70, `${runsOn(runs, peer)}`);
  });
}

simulated("one verb's retries leave another verb's budget untouched", async (c) => {
  const { group, load, acts, runs, row } = await rig(c, 2);
  acts.fill(() => decline());
  await load(Get, 50, 1);
  assert(row().overBudget > 30);
  runs.length = 0;
  acts.fill(() => runs.length % 2 && decline());
  for (let i = 0; i < 5; i++) await group.request(Put, "");
}, DUPLEX);

simulated("subscriptions that begin together all find the one peer that serves them", async (c) => {
  const { group, acts } = await rig(c, 3);
  acts.fill(() => decline(UNKNOWN), 0, 2);
  const feeds = times(30, () => group.subscribe(Watch, ""));
  const firsts = await Promise.all(feeds.map((feed) => feed.next()));
  assert(firsts.every(({ value }) => value === 2));
  await Promise.all(feeds.map((feed) => feed.return!()));
});

simulated("idempotent calls that a paused peer holds are all answered by others", async (c) => {
  const { load, acts, home, hosts } = await rig(c, 3);
  acts.fill(() => c.sleep(100));
  c.sleep(500).then(() => c.network.partition(home, hosts[0]));
  const ends = await load(Get, 1000, 1);
  assert.deepEqual(errors(ends), []);
  assert(ends.every(({ ms }) => ms < 1000));
  c.network.heal();
  await c.sleep(3000);
  assert((await load(Get, 200, 10)).some(({ peer }) => peer === 0), "it is used again");
});

simulated("a paused peer soon gets no more calls of any verb", async (c) => {
  const { load, home, hosts } = await rig(c, 3);
  await load(Put, 100, 5);
  c.network.partition(home, hosts[0]);
  const failed = errors(await load(Put, 400, 20)).length;
  assert(failed > 0 && failed <= 3, `${failed}`);
}, DUPLEX);

simulated("peers that all pause together draw no more than a few hedged requests", async (c) => {
  const { load, home, hosts, row } = await rig(c, 3);
  await load(Get, 100, 1);
  for (const host of hosts) c.network.partition(home, host);
  c.sleep(1000).then(() => c.network.heal());
  assert.deepEqual(errors(await load(Get, 1000, 1)), []);
  // The budget allows 110. The rest went to peers that had yet to be found silent.
  assert(row().secondRequests < 200, `${row().secondRequests}`);
}, DUPLEX);

simulated(
  "slow handlers on peers that answer health checks are hedged within budget",
  async (c) => {
    const { load, acts, row } = await rig(c, 3);
    await load(Get, 100, 20);
    acts.fill(() => c.sleep(c.network.random() < 0.03 ? 10 : 5000));
    await load(Get, 100, 1);
    assert.deepEqual([row().secondRequests <= 20, row().available], [true, 3]);
  },
  DUPLEX,
);

simulated("a subscription moves from a silent peer within about a second", async (c) => {
  const { group, home, hosts, runs, row } = await rig(c, 2);
  c.network.partition(home, hosts[0]);
  const feeds = times(20, () => group.subscribe(Watch, ""));
  const began = c.now;
  await Promise.all(feeds.map((feed) => feed.next()));
  assert.deepEqual([c.now - began < 1100, row().retries > 0], [true, true]);
  c.network.heal();
  await c.sleep(1000);
  assert.deepEqual([runsOn(runs, 0), runsOn(runs, 1)], [0, 20]);
  await Promise.all(feeds.map((feed) => feed.return!()));
});

simulated(
  "a subscription that a handler has taken stays with a peer that then pauses",
  async (c) => {
    const { group, acts, home, hosts, runs } = await rig(c, 2);
    acts.fill(() => (c.network.partition(home, hosts[runs[0].peer]), c.sleep(10)));
    c.sleep(4000).then(() => c.network.heal());
    for await (const _ of group.subscribe(Watch, "")) break;
    assert.equal(runs.length, 1);
  },
  DUPLEX,
);

for (const delayMs of [70, 400]) {
  simulated(`a first call ${2 * delayMs} ms away is as quick as without a group`, async (c) => {
    const { group, nodes, row } = await rig(c);
    const timed = async (
      work: () => Promise<unknown>,
      began = c.now,
    ) => (await work(), c.now - began);
    const plainMs = await timed(() => c.client().request(Put, "", nodes[0].address));
    const timeoutMs = plainMs + 5;
    for (let i = 0; i < 10; i++) await group.request(Put, "", { timeoutMs });
    const feed = new PeerGroup(c.client(), group.peers).subscribe(Watch, "");
    assert(await timed(() => feed.next()) <= timeoutMs);
    await feed.return!();
    assert.equal(row().failures, 0);
  }, { delayMs, duplex: true });
}

simulated("a graceful shutdown lets a call finish that waits for a lookup", async (c) => {
  const { hosts } = await rig(c, 1);
  const host = c.place();
  const resolve = () => c.sleep(50).then(() => hosts);
  const client = c.client({ ...host, transport: { ...host.transport, resolve } });
  const call = new PeerGroup(client, { name: "db:7000" }).request(Put, "");
  await client.shutdown();
  assert.equal(await call, 0);
}, DUPLEX);

simulated(
  "a graceful shutdown gives a waiting call the last dial that any request gets",
  async (c) => {
    const { client, group, crash, start } = await rig(c, 1);
    await crash(0);
    const call = group.request(Put, "");
    await c.sleep(5000);
    await start(0);
    await client.shutdown();
    assert.equal(await call, 0);
  },
  DUPLEX,
);

simulated("neither waiting calls nor health checks hold a shutdown up", async (c) => {
  const { client, group, crash, home, hosts } = await rig(c, 3);
  await Promise.all([crash(0), crash(1)]);
  c.network.partition(home, hosts[2]);
  await failure(group.request(Put, "", { timeoutMs: 1000 }), "TIMEOUT");
  group.setPeers(group.peers.slice(0, 2));
  const call = failure(group.request(Put, ""), "CLOSED");
  const began = c.now;
  await client.shutdown();
  assert(c.now - began < 100, `${c.now - began}`);
  await call;
}, DUPLEX);

simulated("calls that wait for peers which are down make no attempts", async (c) => {
  const { client, group, crash, start } = await rig(c, 3);
  await Promise.all(times(3, crash));
  await outcome(group.request(Put, "", { timeoutMs: 100 }));
  let attempts = 0;
  client.intercept({ request: (_, next) => (attempts++, next()) });
  const calls = times(200, () => group.request(Put, ""));
  const late = await failure(group.request(Put, "", { timeoutMs: 5000 }), "NODE_DOWN", /refused/);
  assert.deepEqual([attempts, late.mayHaveRun], [0, false]);
  assert(sum(client.metrics().dropped.map(({ count }) => count)) < 10);
  await start(1);
  assert.deepEqual([new Set(await Promise.all(calls)), attempts], [new Set([1]), 200]);
});

simulated("a handler's error message does not make its peer seem to be leaving", async (c) => {
  const { group, acts, runs } = await rig(c, 2);
  for (const words of ["the tenant is closed", "the peer is shutting down"]) {
    acts.fill(() => Promise.reject(RequestFailure.declined(CLOSED, words)));
    const began = c.now;
    await failure(group.request(Put, ""), "CLOSED");
    assert.deepEqual([runs.splice(0).length, c.now - began < 50], [2, true]);
  }
});

simulated("a call waits for the successor of a sole peer that is draining", async (c) => {
  const { group, nodes, start } = await rig(c, 1);
  nodes[0].handle(Work, (bytes) => c.sleep(500).then(() => bytes));
  const work = outcome((await c.node()).request(Work, new Uint8Array(), nodes[0].address));
  await c.sleep(50);
  const restarted = nodes[0].shutdown().then(() => start(0));
  assert.equal(await group.request(Put, ""), 0);
  await Promise.all([work, restarted]);
});

simulated("a call that silences its peers is given to two of them at most", async (c) => {
  const { group, load, acts, runs, hosts, home } = await rig(c, 5);
  await load(Get, 100, 5);
  runs.length = 0;
  // A handler that blocks its thread looks like this from outside.
  hosts.forEach((host, peer) => acts[peer] = () => c.network.partition(host, home));
  await failure(group.request(Get, "heavy", { timeoutMs: 1500 }), "TIMEOUT");
  assert.equal(runs.length, 2);
}, DUPLEX);

for (const reason of [UNKNOWN, CLOSED, TIMEOUT]) {
  simulated(`no peer is blamed when the caller's interceptor declines as ${reason}`, async (c) => {
    const { client, group, row } = await rig(c, 3);
    let asked = 0;
    const refuse = () => (asked++, decline(reason));
    client.intercept({ request: refuse, open: refuse });
    for (const [key, attempts] of [[undefined, 3], ["k", 1]] as const) {
      asked = 0;
      await failure(group.request(Put, "", { key }), reason);
      await failure(group.subscribe(Watch, "", { key }).next(), reason);
      assert.deepEqual([asked, row().available], [2 * attempts, 3]);
    }
  }, DUPLEX);
}

simulated("a call that finds no peer is counted for its verb", async (c) => {
  const { client, group } = await rig(c, 0);
  await failure(group.request(Put, ""), "NODE_DOWN");
  const row = client.metrics().verbs.find(({ name }) => name === "PUT");
  assert.deepEqual(row?.caller?.outcomes, { OK: 0, NODE_DOWN: 1 });
}, DUPLEX);
