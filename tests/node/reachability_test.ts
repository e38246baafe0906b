import assert from "node:assert/strict";
import { MessagingService } from "../../mod.ts";
import {
  budgets,
  Echo,
  KiB,
  MiB,
  Note,
  ONE,
  simulated,
  type TestNode,
  times,
  Urgent,
  Work,
} from "../support/cluster.ts";

const duplex = true;

function history(node: TestNode): string[] {
  return node.reachability.map((event) => event.split(" ")[1]);
}

async function useAll(from: TestNode, to: TestNode) {
  await Promise.all([
    from.request(Urgent, "", to.address),
    from.request(Echo, ONE, to.address),
    from.request(Echo, new Uint8Array(MiB), to.address),
  ]);
}

simulated("a peer is up once and leaves once, however many connections it has", async (cluster) => {
  const [a, b] = await cluster.pair();
  await Promise.all([useAll(a, b), useAll(b, a)]);
  a.interruptOutbound(b.address);
  await cluster.sleep(100);
  for (const connection of cluster.network.connections) connection.reset();
  await cluster.sleep(60_000);
  await b.shutdown();
  await cluster.sleep(60_000);
  assert.deepEqual(a.reachability, [`${b.address} up`, `${b.address} left`]);
}, { duplex });

simulated("a killed peer is lost, and is up again with no request to find it", async (cluster) => {
  const [a, b] = [await cluster.node(), await cluster.mortal()];
  await useAll(a, b);
  await b.kill();
  await cluster.sleep(100);
  assert.deepEqual(history(a), ["up", "lost"]);
  await cluster.node(cluster.host(2));
  await cluster.sleep(3000);
  assert.deepEqual(history(a), ["up", "lost", "up"]);
}, { duplex });

simulated("a peer that is replaced at once has restarted", async (cluster) => {
  const [a, b] = [await cluster.node(), await cluster.mortal()];
  await useAll(a, b);
  b.kill();
  await cluster.node(cluster.host(2));
  await cluster.sleep(60_000);
  assert.deepEqual(history(a), ["up", "restarted", "up"]);
}, { duplex });

simulated(
  "both ends of a partition lose each other, and find each other after it",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    await useAll(a, b);
    cluster.network.partition(a.address, b.address);
    await cluster.sleep(60_000);
    cluster.network.heal();
    await cluster.sleep(10_000);
    for (const node of [a, b]) assert.deepEqual(history(node), ["up", "lost", "up"]);
  },
  { duplex },
);

simulated(
  "a peer that has left is not up again because its last handler dials",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Work, async (payload, parent) => {
      await cluster.sleep(100);
      return b.request(Echo, payload, a.address, { parent });
    });
    const request = a.request(Work, ONE, b.address);
    await cluster.sleep(50);
    await Promise.all([b.shutdown(), request]);
    assert.deepEqual(history(a), ["up", "left"]);
  },
  { duplex },
);

simulated(
  "a peer that was lost is up again when one of its old connections recovers",
  async (cluster) => {
    const b = await cluster.node();
    // It has no listeners for reachability, so it dials only when it must.
    await using a = new MessagingService(cluster.place());
    await a.request(Urgent, "", b.address);
    await cluster.sleep(8000);
    await a.request(Echo, ONE, b.address);
    await cluster.sleep(1500);
    cluster.network.partition("127.0.1.2", b.address);
    await b.next("peerDown");
    cluster.network.heal();
    await cluster.sleep(1000);
    await a.request(Echo, ONE, b.address);
    assert.deepEqual(history(b), ["up", "lost", "up"]);
  },
  { duplex },
);

simulated("a caller's goodbye is not delayed by backpressure", async (cluster) => {
  const a = await cluster.node();
  const b = await cluster.node({ limits: { inbound: budgets(64 * KiB, 0) } });
  b.handle(Note, () => cluster.sleep(3000));
  times(3, () => a.notify(Note, new Uint8Array(40 * KiB), b.address));
  await cluster.sleep(100);
  const stopped = a.shutdown();
  await cluster.sleep(500);
  assert.deepEqual(history(b), ["up", "left"]);
  await stopped;
}, { duplex });

simulated("after peerUp, failFast refuses nothing on any connection", async (cluster) => {
  const a = await cluster.node({ failFast: true });
  let b = await cluster.node();
  await useAll(a, b);
  for (let round = 0; round < 5; round++) {
    await b.shutdown();
    await cluster.sleep(10_000);
    [b] = await Promise.all([cluster.node(cluster.host(2)), a.next("peerUp")]);
    await useAll(a, b);
  }
}, { duplex });

simulated("a dial from before peerUp that times out after it refuses nothing", async (cluster) => {
  const [a, b] = await cluster.pair({ failFast: true, timeouts: { connectMs: 500 } });
  cluster.network.partition(a.address, b.address);
  a.notify(Note, ONE, b.address);
  await cluster.sleep(450);
  cluster.network.heal();
  await b.request(Echo, ONE, a.address);
  assert.deepEqual(history(a), ["up"]);
  await a.request(Echo, ONE, b.address);
}, { duplex });

for (const cut of ["reset", "stall"]) {
  simulated(`a live peer that had dialled in is not left down by a ${cut}`, async (cluster) => {
    const watcher = await cluster.node();
    // It has no listeners for reachability, so it does not dial again.
    await using peer = new MessagingService(cluster.place());
    await peer.listen();
    await peer.request(Echo, ONE, watcher.address);
    const [connection] = cluster.network.connections;
    if (cut === "reset") connection.reset();
    else connection.stalled = true;
    await peer.closeOutbound(watcher.address, { graceful: false });
    await cluster.sleep(60_000);
    assert.deepEqual(history(watcher), cut === "reset" ? ["up"] : ["up", "lost", "up"]);
    cluster.network.heal();
  }, { duplex });
}

for (const end of ["left", "lost"]) {
  simulated(`a peer that had only dialled in is dialled once it is ${end}`, async (cluster) => {
    const watcher = await cluster.node({ timeouts: { connectMs: 300 } });
    const peer = await cluster.node();
    await peer.request(Echo, ONE, watcher.address);
    if (end === "lost") cluster.network.crash(peer.address);
    await peer.shutdown();
    await cluster.sleep(1000);
    await cluster.node(cluster.host(2));
    await cluster.sleep(3000);
    assert.deepEqual(history(watcher), ["up", end, "up"]);
  }, { duplex });
}

simulated(
  "the peers that a node dials do not count toward its inbound peer limit",
  async (cluster) => {
    const node = await cluster.node({ limits: { maxPeers: 2 } });
    const [called, callers] = [await cluster.pair(), await cluster.pair()];
    for (const peer of called) await node.request(Echo, ONE, peer.address);
    for (const peer of callers) await peer.request(Echo, ONE, node.address, { timeoutMs: 100 });
    await assert.rejects(called[0].request(Echo, ONE, node.address, { timeoutMs: 100 }));
    assert.match(node.seen.refused[0].error.message, /maxPeers/);
  },
  { duplex },
);
