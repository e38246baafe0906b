// These use real sockets, so they run on Node and Bun too.

import assert from "node:assert/strict";
import { type Cluster, joinCluster } from "../../lib/cluster/mod.ts";
import { PeerGroup } from "../../lib/group/mod.ts";
import { Verb } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { live, times } from "../support/cluster.ts";

/** Resolves once the list has this many members. */
function sized(cluster: Cluster, size: number): Promise<void> {
  return new Promise((resolve) => {
    const look = () => cluster.members.length === size && (stop(), resolve());
    const stop: () => void = cluster.on("change", look);
    look();
  });
}

live("members whose certificates hold only a name reach one another", async (hosts) => {
  const ca = new Identity("CA");
  const options = () => ({
    tls: ca.issue("node", { names: ["localhost"] }),
    hostname: "localhost",
  });
  const nodes = await Promise.all(times(3, () => hosts.node(options())));
  const seeds = [`localhost:${nodes[0].address.split(":").at(-1)}`];
  await using first = await joinCluster(nodes[0], { seeds: [] });
  await using second = await joinCluster(nodes[1], { seeds });
  await using third = await joinCluster(nodes[2], { seeds });
  const client = hosts.client(options());
  await using follower = await joinCluster(client, { seeds });
  await Promise.all([first, second, third, follower].map((cluster) => sized(cluster, 3)));
  await client.fanOut(Verb.ECHO_REQ, undefined, follower.peers, { failFast: true });
  await third.leave();
  await sized(follower, 2);
});

live("the order of a key's peers is the same on this runtime", (hosts) => {
  using group = new PeerGroup(hosts.client(), times(5, (i) => `10.0.0.${i + 1}:7000`));
  const order = (key: string | Uint8Array) => group.peersFor(key).map((peer) => peer[7]).join("");
  assert.deepEqual(
    ["", "user:42", "größe 😀", Uint8Array.of(0, 255), "\ud800"].map(order),
    ["14253", "13542", "45123", "52314", order("\ufffd")],
  );
  return Promise.resolve();
});
