import assert from "node:assert/strict";
import { VirtualClock } from "../../testing.ts";
import { failure, never, simulated, Urgent } from "../support/cluster.ts";
import { test } from "../support/test.ts";

test("the virtual clock runs timers in order, and reports work that is stuck or endless", async () => {
  const clock = new VirtualClock();
  const order: number[] = [];
  await clock.run(() =>
    Promise.all([3_600_000, 5, 5, 0].map((ms, i) => clock.sleep(ms).then(() => order.push(i))))
  );
  assert.deepEqual([order, clock.now()], [[3, 1, 2, 0], 3_600_000]);
  await assert.rejects(clock.run(never), /stuck/);
  await assert.rejects(clock.run(() => clock.sleep(2000), 1000), /time limit/);
});

simulated("a partition holds traffic until it heals", async (cluster) => {
  const [a, b] = await cluster.pair();
  await a.request(Urgent, "", b.address);
  assert.throws(() => cluster.network.partition("db", "127.0.1.1"), /takes IP addresses/);
  cluster.network.partition("127.0.1.2", "127.0.1.1");
  const held = a.request(Urgent, "held", b.address);
  await failure(a.request(Urgent, "", b.address, { timeoutMs: 1000 }), "TIMEOUT");
  cluster.network.heal();
  assert.equal(await held, "held");
});

for (const fault of ["flipRate", "resetRate", "stallRate"] as const) {
  simulated(`${fault} loses messages, and the nodes recover when it ends`, async (cluster) => {
    const [a, b] = await cluster.pair();
    await a.request(Urgent, "", b.address);
    cluster.network.faults[fault] = 1;
    await assert.rejects(a.request(Urgent, "", b.address, { timeoutMs: 100 }));
    cluster.network.faults[fault] = 0;
    cluster.network.heal();
    await a.request(Urgent, "", b.address);
  });
}
