// Groups on real sockets.

import assert from "node:assert/strict";
import { PeerGroup } from "../../lib/group/mod.ts";
import { internalsOf } from "../../lib/service/internals.ts";
import { printed } from "../cli/support.ts";
import { Identity } from "../support/certificates.ts";
import { type Cluster, Echo, failure, live, never, ONE, times } from "../support/cluster.ts";
import { Get, Put, Watch } from "./rig.ts";

live("a group's requests and feeds go round a peer that shuts down", async (cluster) => {
  const nodes = await Promise.all(times(3, () => cluster.node()));
  const runs: string[] = [];
  nodes.forEach((node, peer) => {
    node.handle(Put, (call) => (runs.push(call), peer));
    node.handleFeed(Watch, async function* () {
      yield peer;
    });
  });
  using group = new PeerGroup(cluster.client(), nodes.map(({ address }) => address));
  let leaving;
  await Promise.all(times(8, async (lane) => {
    for (let i = 0; i < 100; i++) {
      if (i === 50) leaving ??= nodes[0].shutdown();
      await group.request(Put, `${lane} ${i}`);
    }
  }));
  await leaving;
  assert.deepEqual([runs.length, new Set(runs).size], [800, 800]);
  assert.match(`${await Array.fromAsync(group.subscribe(Watch, ""))}`, /^[12]$/);
});

live("a hedged request answers for a peer that hangs, and inspect shows it", async (cluster) => {
  const [node, ...peers] = await Promise.all(times(3, () => cluster.node()));
  let runs = 0;
  for (const peer of peers) peer.handle(Get, () => runs++ === 0 ? never() : 1);
  using group = new PeerGroup(node, peers.map(({ address }) => address), { label: "reads" });
  assert.equal(await group.request(Get, ""), 1);
  assert.match(await printed(["inspect", node.address]), /^reads +2 +2 +1 +0 +0 +1$/m);
});

/** A group of the one peer that "cache.test" leads to, whose certificate has these names. */
async function named(cluster: Cluster, names: string[]) {
  const ca = new Identity("ca");
  const node = await cluster.node({ tls: ca.issue("node", { names }) });
  const client = cluster.client({ tls: ca.issue() });
  // No name server knows the name.
  internalsOf(client).parts.settings.transport.resolve = () => Promise.resolve(["127.0.0.1"]);
  const group = new PeerGroup(client, { name: node.address.replace("127.0.0.1", "cache.test") });
  return () => group.request(Echo, ONE, { failFast: true });
}

live("the peers of a name must hold a certificate for that name", async (cluster) => {
  await (await named(cluster, ["cache.test"]))();
  for (const name of ["other.test", "127.0.0.1"]) {
    await failure((await named(cluster, [name]))(), "NODE_DOWN", /cache\.test/);
  }
});
