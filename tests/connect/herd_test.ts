import assert from "node:assert/strict";
import { simulated, times, Urgent, type VirtualCluster } from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";

async function slowToAdmit(cluster: VirtualCluster) {
  const checks = { now: 0, most: 0 };
  const node = await cluster.node({
    limits: { maxPendingHandshakes: 8, maxStreams: 100 },
    async authenticate({ direction }) {
      if (direction === "outbound") return true;
      checks.most = Math.max(checks.most, ++checks.now);
      await cluster.sleep(1000);
      return checks.now-- > 0;
    },
  });
  return { node, checks };
}

for (const [herd, withinMs] of [[24, 3500], [80, 16_000]]) {
  simulated(`a herd of ${herd} clients gets in, 8 at a time`, async (cluster) => {
    const { node, checks } = await slowToAdmit(cluster);
    const options = { timeoutMs: withinMs };
    await Promise.all(
      times(herd, () => cluster.client().request(Urgent, "", node.address, options)),
    );
    if (herd === 24) assert.equal(checks.most, 8);
  }, { duplex: true, delayMs: 30 });

  simulated(`a herd of ${herd} streams gets in`, async (cluster) => {
    const { node } = await slowToAdmit(cluster);
    node.handleStream("echo", (stream) => stream.readable.pipeTo(stream.writable));
    const options = herd === 24 ? {} : { timeoutMs: withinMs };
    await Promise.all(times(herd, async () => {
      const stream = await cluster.client().openStream("echo", node.address, options);
      await stream.writable.close();
      await stream.readable.pipeTo(new WritableStream());
    }));
  }, { duplex: true, delayMs: 30 });
}

simulated(
  "sockets past maxPendingHandshakes use the room of connections, and no more",
  async (c) => {
    const node = await c.node({ limits: { maxPendingHandshakes: 4, maxConnections: 6 } });
    const mock = new Mock(c);
    let closed = 0;
    times(
      30,
      () => mock.connect(node.address).then((socket) => socket.drain()).then(() => closed++),
    );
    await c.sleep(20);
    assert.equal(closed, 20);
    await c.sleep(500);
    assert.equal(closed, 26);
  },
);
