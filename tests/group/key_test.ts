import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { PeerGroup } from "../../lib/group/mod.ts";
import { RequestFailureReason } from "../../mod.ts";
import { failure, ONE, outcome, simulated, times, Work } from "../support/cluster.ts";
import { decline, Get, Put, rig, Watch } from "./rig.ts";

const DUPLEX = { duplex: true };
const addresses = (count: number, net = 0) => times(count, (i) => `10.0.${net}.${i + 1}:7000`);

/** The numbers of the rig's peers in a key's order. */
const orderOf = (group: PeerGroup, key: string) =>
  group.peersFor(key).map((peer) => group.peers.indexOf(peer));

async function firstItem(group: PeerGroup, key: string) {
  for await (const peer of group.subscribe(Watch, "", { key })) return peer;
}

simulated("the order of a key's peers is fixed", (c) => {
  const group = new PeerGroup(c.client(), addresses(5).reverse());
  const order = (key: string | Uint8Array) => group.peersFor(key).map((peer) => peer[7]).join("");
  assert.deepEqual(
    ["", "user:42", "größe 😀", Uint8Array.of(0, 255)].map(order),
    ["14253", "13542", "45123", "52314"],
  );
  assert.equal(order(new TextEncoder().encode("größe 😀")), order("größe 😀"));
  return Promise.resolve();
}, DUPLEX);

simulated("the order is the one that the manual specifies", (c) => {
  const words = (text: string) => {
    const hex = createHash("sha256").update(text).digest("hex");
    return [BigInt(`0x${hex.slice(0, 8)}`), BigInt(`0x${hex.slice(8, 16)}`)];
  };
  const mix = (x: bigint) => {
    x = (x ^ x >> 16n) * 0x85ebca6bn % 2n ** 32n;
    x = (x ^ x >> 13n) * 0xc2b2ae35n % 2n ** 32n;
    return x ^ x >> 16n;
  };
  const group = new PeerGroup(c.client(), [...addresses(5), "[0:0::1]:7000", "DB1:7000"]);
  const peers = [...addresses(5), "[::1]:7000", "db1:7000"];
  for (const key of times(100, String)) {
    const [k0, k1] = words(key);
    const weight = (peer: string, [p0, p1] = words(peer)) => Number(mix(mix(k0 ^ p0) ^ k1 ^ p1));
    assert.deepEqual(group.peersFor(key), peers.toSorted((a, b) => weight(b) - weight(a)));
  }
  return Promise.resolve();
}, DUPLEX);

simulated("peers own equal shares of the keys, and a new peer takes only its own", (c) => {
  const group = new PeerGroup(c.client(), []);
  const owners = (peers: string[]) => {
    group.setPeers(peers);
    return times(3000, (i) => group.peersFor(`key-${i}`)[0]);
  };
  for (let net = 0; net < 5; net++) {
    const peers = addresses(6, net);
    const [before, after] = [owners(peers.slice(0, 5)), owners(peers)];
    const most = Math.max(...peers.map((peer) => before.filter((owner) => owner === peer).length));
    assert(most <= 1.15 * 600, `${most}`);
    const moved = after.filter((owner, i) => owner !== before[i]);
    assert.deepEqual(new Set(moved), new Set([peers[5]]));
    assert(Math.abs(moved.length - 500) < 75, `${moved.length}`);
  }
  return Promise.resolve();
}, DUPLEX);

simulated("a keyed call goes to the first peer that is not down, and returns to it", async (c) => {
  const { group, crash, start } = await rig(c);
  const [key, order] = ["k", orderOf(group, "k")];
  const both = async () => [await firstItem(group, key), await group.request(Put, "", { key })];
  assert.deepEqual(await both(), [order[0], order[0]]);
  await Promise.all([crash(order[0]), crash(order[1])]);
  await c.sleep(10);
  assert.deepEqual(await both(), [order[2], order[2]]);
  await start(order[0]);
  await c.sleep(3000);
  assert.deepEqual(await both(), [order[0], order[0]]);
});

simulated("a keyed call finds an owner that came back while the group was idle", async (c) => {
  const { group, crash, start } = await rig(c, 2);
  const [key, order] = ["k", orderOf(group, "k")];
  await crash(order[0]);
  assert.equal(await group.request(Put, "", { key }), order[1]);
  await c.sleep(1_000_000);
  await start(order[0]);
  assert.equal(await group.request(Put, "", { key }), order[0]);
}, DUPLEX);

for (const kind of ["request", "subscription"]) {
  const call = (group: PeerGroup, key: string) =>
    kind === "request" ? group.request(Get, "", { key }) : firstItem(group, key);

  simulated(`a keyed ${kind} goes round an owner that is leaving`, async (c) => {
    const { group, nodes } = await rig(c, 3);
    const [owner, next] = orderOf(group, "k");
    nodes[owner].handle(Work, () => c.sleep(1000).then(() => ONE));
    const work = outcome(nodes[next].request(Work, ONE, nodes[owner].address));
    await c.sleep(50);
    const closing = nodes[owner].shutdown();
    assert.deepEqual([await call(group, "k"), c.now < 200], [next, true]);
    await Promise.all([work, closing]);
  });

  simulated(`a keyed ${kind} goes round an owner that cannot be dialled`, async (c) => {
    const { group, home, hosts } = await rig(c, 3);
    const [owner, next] = orderOf(group, "k");
    c.network.partition(home, hosts[owner]);
    assert.equal(await call(group, "k"), next);
    const began = c.now;
    assert.deepEqual([await call(group, "k"), c.now - began < 50], [next, true]);
  });

  simulated(`a keyed ${kind} stays with an owner that declines, fails or pauses`, async (c) => {
    const { group, acts, runs, home, hosts, row } = await rig(c, 3);
    const [owner] = orderOf(group, "k");
    for (const reason of ["OVERLOADED", "CLOSED", "NODE_DOWN", "UNKNOWN"] as const) {
      acts.fill(() => decline(RequestFailureReason[reason]));
      await failure(call(group, "k"), reason);
    }
    acts.fill(() => Promise.reject(new Error("broken")));
    await failure(call(group, "k"), "UNKNOWN");
    acts.fill(() => c.sleep(2000));
    c.network.partition(home, hosts[owner]);
    c.sleep(3000).then(() => c.network.heal());
    assert.equal(await call(group, "k"), owner);
    assert.deepEqual([runs.map(({ peer }) => peer), row().secondRequests], [
      times(6, () => owner),
      0,
    ]);
  });
}

for (const failFast of [false, true]) {
  simulated(
    `a keyed call survives its owner's lost connection, failFast ${failFast}`,
    async (c) => {
      const { group, home, hosts } = await rig(c, 3);
      const [key, [owner]] = ["k", orderOf(group, "k")];
      await group.request(Put, "", { key });
      await c.sleep(2000);
      c.network.partition(home, hosts[owner]);
      const call = group.request(Put, "", { key, failFast });
      await c.sleep(5);
      for (const connection of c.network.connections) connection.reset();
      c.network.heal();
      assert.equal(await call, owner);
    },
    DUPLEX,
  );
}

simulated("a keyed call whose owner crashes moves only if it is idempotent", async (c) => {
  const { group, acts, crash } = await rig(c, 3);
  const [key, [owner, next]] = ["k", orderOf(group, "k")];
  acts[owner] = () => c.sleep(1000);
  const get = group.request(Get, "", { key });
  const put = failure(group.request(Put, "", { key }), "CLOSED");
  await c.sleep(100);
  await crash(owner);
  assert.deepEqual([await get, (await put).mayHaveRun], [next, true]);
}, DUPLEX);

simulated("a key must be a string or bytes", async (c) => {
  const { group, runs } = await rig(c, 1);
  const refusal = /key must be a string or a Uint8Array/;
  for (const key of [7, null, {}] as never[]) {
    assert.throws(() => group.peersFor(key), refusal);
    await assert.rejects(group.request(Put, "", { key }), refusal);
    await assert.rejects(group.subscribe(Watch, "", { key }).next(), refusal);
  }
  assert.deepEqual(runs, []);
}, DUPLEX);

simulated("a node that drains sends the keys that it owned to their next owners", async (c) => {
  const { client, nodes, acts } = await rig(c, 3);
  const [own, ...others] = nodes;
  const group = new PeerGroup(own, nodes.map(({ address }) => address));
  const key = times(50, String).find((key) => group.peersFor(key)[0] === own.address)!;
  const heir = 1 + others.findIndex(({ address }) => address === group.peersFor(key)[1]);
  assert.equal(await group.request(Put, "", { key }), 0);
  const [started, found] = [Promise.withResolvers<void>(), [] as number[]];
  acts[0] = async (signal) => {
    started.resolve();
    await c.sleep(200);
    const options = { key, parent: { timeLeftMs: 1000, signal, header: () => undefined } };
    found.push(await group.request(Put, "", options));
    for await (const peer of group.subscribe(Watch, "", options)) return found.push(peer);
  };
  const reply = client.request(Put, "", own.address);
  await started.promise;
  await Promise.all([own.shutdown(), reply]);
  assert.deepEqual(found, [heir, heir]);
}, { duplex: true });
