import assert from "node:assert/strict";
import { ConnectionType, Verb } from "../../mod.ts";
import { Echo, MiB, ONE, simulated, times, Urgent } from "../support/cluster.ts";

simulated(
  "each connection is dialled on first use, by priority, size or choice",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const dialled = () =>
      a.seen.connect.filter((event) => event.direction === "outbound").map((event) =>
        event.connection
      );
    await a.request(Urgent, "x", b.address);
    assert.deepEqual(dialled(), ["urgent"]);
    await a.request(Urgent, "x".repeat(65515), b.address);
    assert.deepEqual(dialled(), ["urgent", "large"]);
    await a.request(Echo, new Uint8Array(65490), b.address);
    assert.deepEqual(dialled(), ["urgent", "large", "small"]);
    await a.request(Echo, new Uint8Array(MiB), b.address, { connection: ConnectionType.URGENT });
    await a.request(Verb.PING_REQ, ConnectionType.LARGE, b.address);
    const completed = (node: typeof a) =>
      Object.values(node.out.connections).map((row) => row.completed);
    assert.deepEqual([completed(a), completed(b)], [[2, 2, 1], [1, 1, 3]]);
  },
);

simulated("the sends of one event-loop iteration leave in one write", async (cluster) => {
  const [a, b] = await cluster.pair();
  await a.request(Echo, ONE, b.address);
  let writes = 0;
  cluster.network.connections[0].tap = () => writes++;
  await Promise.all(times(100, () => a.request(Echo, ONE, b.address)));
  assert.equal(writes, 1);
});
