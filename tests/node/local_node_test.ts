import assert from "node:assert/strict";
import { defineVerb, json, splitEndpoint } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  assertBytes,
  Echo,
  failure,
  KiB,
  live,
  MiB,
  ONE,
  outcome,
  randomBytes,
  simulated,
  sum,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

simulated("a node follows its own name, and peers see it at the new address", async (cluster) => {
  const [host, stale] = [cluster.place(), cluster.place()];
  cluster.network.setName("db-0", stale.hostname);
  const node = await cluster.node({ ...host, broadcastAddress: "db-0" });
  const peer = await cluster.node();
  const senders: string[] = [];
  peer.handle(Work, (payload, { from }) => (senders.push(from), payload));
  const ask = () => outcome(node.request(Work, ONE, peer.address, { timeoutMs: 2000 }));
  assert.equal(await ask(), cluster.duplex ? "OK" : "TIMEOUT");
  cluster.network.setName("db-0", host.hostname);
  await cluster.sleep(11_000);
  assert.equal(node.address, `${host.hostname}:7000`);
  assert.equal(await ask(), "OK");
  assert.deepEqual(senders, [`${stale.hostname}:7000`, node.address]);
});

simulated("requests under way when a node's own name moves are answered", async (cluster) => {
  const [host, stale] = [cluster.place(), cluster.place()];
  cluster.network.setName("db-0", stale.hostname);
  const node = await cluster.node({ ...host, broadcastAddress: "db-0" });
  const peer = await cluster.node();
  peer.handle(Work, (payload) => cluster.sleep(3000).then(() => payload));
  cluster.network.setName("db-0", host.hostname);
  const outcomes = await Promise.all(times(40, async (i) => {
    await cluster.sleep(500 * i);
    return await outcome(node.request(Work, ONE, peer.address, { timeoutMs: 4000 }));
  }));
  assert.deepEqual(outcomes, times(40, () => "OK"));
}, { duplex: true });

simulated("a node keeps its address while its name is gone, or has more", async (cluster) => {
  const host = cluster.place();
  cluster.network.setName("db-0", host.hostname);
  const node = await cluster.node({ ...host, broadcastAddress: "db-0" });
  for (const ips of [[], ["0.0.0.0"], [cluster.place().hostname, host.hostname]]) {
    cluster.network.setName("db-0", ...ips);
    await cluster.sleep(25_000);
    assert.equal(node.address, `${host.hostname}:7000`);
  }
});

simulated("a node whose stale name led to a peer reaches that peer afterwards", async (cluster) => {
  const peer = await cluster.node();
  const host = cluster.place();
  cluster.network.setName("db-0", splitEndpoint(peer.address).hostname);
  const node = await cluster.node({ ...host, broadcastAddress: "db-0" });
  peer.handle(Work, () => ONE);
  await node.request(Echo, ONE, peer.address);
  cluster.network.setName("db-0", host.hostname);
  await cluster.sleep(11_000);
  assert.deepEqual(await node.request(Work, ONE, peer.address), ONE);
});

/** A node that cannot reach its own broadcast address: what it sends there is dropped. */
async function withoutHairpin(cluster: VirtualCluster, limits = {}) {
  const [host, outside] = [cluster.place(), cluster.place()];
  cluster.network.partition(host.hostname, outside.hostname);
  cluster.network.setName("db-0", outside.hostname);
  return await cluster.node({ ...host, broadcastAddress: "db-0:7001", limits });
}

simulated("a node reaches itself, though its address does not lead back", async (cluster) => {
  const node = await withoutHairpin(cluster);
  for (const payload of [ONE, randomBytes(MiB)]) {
    assertBytes(await node.request(Echo, payload, node.address, { timeoutMs: 200 }), payload);
  }
  node.handleStream("get", ({ writable }) => ReadableStream.from([ONE]).pipeTo(writable));
  const { readable, writable } = await node.openStream("get", node.address);
  await writable.close();
  assert.deepEqual(await Array.fromAsync(readable), [ONE]);
});

simulated("a node reaches itself by its name, though that does not lead back", async (cluster) => {
  const node = await withoutHairpin(cluster);
  assert.deepEqual(await node.request(Echo, ONE, "db-0:7001"), ONE);
});

simulated("codecs, limits and metrics apply to what a node sends itself", async (cluster) => {
  const node = await withoutHairpin(cluster, { maxMessageBytes: 100 * KiB });
  const Json = defineVerb({ id: 1100, name: "JSON", request: json(), response: json() });
  node.handle(Json, (value) => value);
  assert.equal(await node.request(Json, new Date(0), node.address), "1970-01-01T00:00:00.000Z");
  const { inbound, outbound } = node.metrics();
  assert.equal(sum(outbound.map(({ sentCount }) => sentCount)), 2);
  assert.equal(sum(inbound.map(({ receivedCount }) => receivedCount)), 2);
  await failure(node.request(Echo, new Uint8Array(101 * KiB), node.address), "TOO_LARGE");
});

for (const duplex of [true, false]) {
  live(`a node reaches itself under TLS${duplex ? "" : ", without duplex"}`, async (cluster) => {
    const tls = new Identity("cluster CA").issue("node", { names: ["127.0.0.66"] });
    const node = await cluster.node({ tls, broadcastAddress: "127.0.0.66" });
    assert.deepEqual(await node.request(Echo, ONE, node.address), ONE);
  }, { duplex });
}
