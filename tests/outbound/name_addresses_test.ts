import assert from "node:assert/strict";
import { splitEndpoint } from "../../mod.ts";
import {
  Echo,
  KiB,
  ONE,
  simulated,
  type TestNode,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const ipOf = ({ address }: TestNode) => splitEndpoint(address).hostname;

/** A caller, and two peers that answer with their number after `workMs`. The name leads to 0. */
async function named(cluster: VirtualCluster, workMs = 0) {
  const caller = await cluster.node();
  const peers = await cluster.pair();
  peers.forEach((peer, number) =>
    peer.handle(Work, () => cluster.sleep(workMs).then(() => Uint8Array.of(number)))
  );
  const point = (...numbers: number[]) =>
    cluster.network.setName("db", ...numbers.map((number) => ipOf(peers[number])));
  const ask = (bytes = 1) =>
    caller.request(Work, new Uint8Array(bytes), "db:7000", { timeoutMs: workMs + 2000 })
      .then(([number]) => number, (error) => error.reason);
  /** Sends one request a second, and returns which peer answered each. */
  const poll = (count: number, bytes = 1) =>
    Promise.all(times(count, (i) => cluster.sleep(1000 * i).then(() => ask(bytes))));
  point(0);
  assert.equal(await ask(), 0);
  return { caller, point, ask, poll };
}

for (const [what, workMs, bytes] of [["", 0, 1], ["slow ", 4000, 1], ["large ", 0, 200 * KiB]]) {
  simulated(`${what}requests follow a name whose old address still answers`, async (cluster) => {
    const { point, poll } = await named(cluster, Number(workMs));
    await poll(2, Number(bytes));
    point(1);
    assert.match((await poll(20, Number(bytes))).join(""), /^0{0,11}1+$/);
  });
}

simulated("a name that moved while its peer was idle is followed", async (cluster) => {
  const { point, poll } = await named(cluster);
  await cluster.sleep(15_000);
  point(1);
  await cluster.sleep(200_000);
  assert.match((await poll(20)).join(""), /^0{0,11}1+$/);
});

simulated("a name that gains an address, or stops resolving, has not moved", async (cluster) => {
  const { caller, point, poll } = await named(cluster);
  point(1, 0);
  assert.deepEqual(await poll(25), times(25, () => 0));
  point();
  assert.deepEqual(await poll(25), times(25, () => 0));
  assert.deepEqual(caller.seen.disconnect, []);
});

simulated("a route that is a name is followed too", async (cluster) => {
  const { caller, point } = await named(cluster);
  const peer = `${cluster.place().hostname}:7000`;
  caller.maybeReconnectWithNewIp(peer, "db");
  const ask = async () => (await caller.request(Work, ONE, peer))[0];
  assert.equal(await ask(), 0);
  point(1);
  for (let i = 0; i < 11; i++) await Promise.all([ask(), cluster.sleep(1000)]);
  assert.equal(await ask(), 1);
}, { duplex: true });

simulated("a name is followed past a stranger that has its old address", async (cluster) => {
  const caller = await cluster.node({ cluster: "ours" });
  const host = cluster.place();
  const peer = await cluster.mortal({ cluster: "ours" }, host);
  cluster.network.setName("db", host.hostname);
  await caller.request(Echo, ONE, "db:7000");
  await peer.kill();
  const stranger = await cluster.node({ ...host, cluster: "theirs" });
  stranger.handle(Work, () => Uint8Array.of(0));
  const moved = await cluster.node({ cluster: "ours" });
  moved.handle(Work, () => ONE);
  await caller.next("connectError");
  const answer = caller.request(Work, ONE, "db:7000", { timeoutMs: 13_000 });
  await cluster.sleep(10_000);
  cluster.network.setName("db", ipOf(moved));
  assert.deepEqual(await answer, ONE);
}, { duplex: true });

simulated("a large reply comes from a name whose addresses take turns", async (cluster) => {
  const client = cluster.client();
  const peers = await cluster.pair();
  for (const peer of peers) peer.handle(Work, () => new Uint8Array(200 * KiB));
  cluster.network.setName("db", ...peers.map(ipOf));
  await client.request(Echo, ONE, "db:7000");
  cluster.network.setName("db", ...peers.map(ipOf).reverse());
  assert.equal((await client.request(Work, ONE, "db:7000")).length, 200 * KiB);
  assert.deepEqual(client.reachability, ["db:7000 up"]);
}, { duplex: true });
