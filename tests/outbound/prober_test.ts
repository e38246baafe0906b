import assert from "node:assert/strict";
import { bytes, ConnectionType, defineVerb, Message } from "../../mod.ts";
import { budgets, KiB, simulated, type TestNode, times } from "../support/cluster.ts";

const Slow = defineVerb({
  id: 2000,
  name: "SLOW",
  request: bytes,
  priority: "urgent",
  stage: "disk",
  timeoutMs: 3_600_000,
});
const COUNT = 150;
const { URGENT, SMALL, LARGE } = ConnectionType;

const CASES: [name: string, ConnectionType[], bothWays: boolean][] = [
  ["the urgent connection", [URGENT], false],
  ["the urgent connection, both ways,", [URGENT], true],
  ["every connection", [URGENT, SMALL, LARGE], false],
  ["every connection, both ways,", [URGENT, SMALL, LARGE], true],
];

for (const [name, connections, bothWays] of CASES) {
  simulated(`backpressure on ${name} breaks no link, and keeps the order`, async (cluster) => {
    const [a, b] = await cluster.pair({
      stages: { disk: 1 },
      limits: { inbound: budgets(16 * KiB, 16 * KiB) },
    });
    const flood = async (from: TestNode, to: TestNode) => {
      const seen = connections.map((): number[] => []);
      to.handle(Slow, ([lane, index]) => (seen[lane].push(index), cluster.sleep(500)));
      for (const [lane, connection] of connections.entries()) {
        for (let i = 0; i < COUNT; i++) {
          const payload = new Uint8Array(4 * KiB).fill(i).fill(lane, 0, 1);
          assert(from.send(Message.out(Slow, payload), to.address, connection));
        }
      }
      await cluster.sleep(connections.length * COUNT * 500 + 1000);
      assert(to.in.throttledCount > 0);
      assert.deepEqual(from.seen.disconnect.filter(({ error }) => error !== undefined), []);
      assert.deepEqual(seen, connections.map(() => times(COUNT, (i) => i)));
    };
    await Promise.all([flood(a, b), bothWays && flood(b, a)]);
  });
}
