import assert from "node:assert/strict";
import { Echo, live, ONE, simulated, type TestNode } from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";

function assertUnnoticed(node: TestNode) {
  assert.deepEqual(Object.values(node.seen).flat(), []);
  assert.deepEqual(node.metrics().inbound, []);
}

simulated("a check that connects and leaves, at once or not, is no refusal", async (cluster) => {
  const node = await cluster.node();
  const balancer = new Mock(cluster);
  for (const lingerMs of [0, 10, 4000]) {
    const check = await balancer.connect(node.address);
    await cluster.sleep(lingerMs);
    check.close();
  }
  await balancer.connect(node.address);
  cluster.network.connections.at(-1)!.reset();
  await cluster.sleep(10_000);
  assertUnnoticed(node);
});

simulated("a socket that says something and leaves is a refusal", async (cluster) => {
  const node = await cluster.node();
  const socket = await new Mock(cluster).connect(node.address);
  await socket.write(ONE);
  socket.close();
  assert.equal((await node.next("refused")).reason, "handshake");
});

live("checks on real sockets are no refusals, and use up no room", async (cluster) => {
  const node = await cluster.node({ limits: { maxConnections: 2, maxPeers: 1 } });
  const balancer = new Mock(cluster);
  for (let i = 0; i < 50; i++) (await balancer.connect(node.address)).close();
  assert.deepEqual(await cluster.client().request(Echo, ONE, node.address), ONE);
  assert.deepEqual(node.seen.refused, []);
});
