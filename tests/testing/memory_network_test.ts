import assert from "node:assert/strict";
import { MemoryNetwork, VirtualClock } from "../../lib/testing/mod.ts";
import { Echo, failure, KiB, never, ONE, simulated, Urgent, Work } from "../support/cluster.ts";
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

simulated("a one-way partition holds one direction", async (cluster) => {
  const [a, b] = await cluster.pair();
  const ran: string[] = [];
  for (const node of [a, b]) node.handle(Work, () => (ran.push(node.address), ONE));
  const both = () =>
    Promise.all([a.request(Work, ONE, b.address), b.request(Work, ONE, a.address)]);
  await both();
  ran.length = 0;
  cluster.network.partition(a.address, { hostname: "127.0.1.2", port: 7000 }, { oneWay: true });
  const held = both();
  await cluster.sleep(500);
  assert.deepEqual(ran, [a.address]);
  cluster.network.heal(b.address, a.address);
  await held;
  assert.throws(
    () => cluster.network.partition("::1", "[::2]:1", { oneway: 1 } as never),
    /no key/,
  );
});

simulated("heal takes one pair, and as a callback heals all", async (cluster) => {
  const { network } = cluster;
  const [a, b, c] = [...await cluster.pair(), await cluster.node()];
  for (const { address } of [b, c]) network.partition(a.address, address);
  network.heal(a.address, "127.0.1.2");
  await a.request(Urgent, "", b.address);
  await failure(a.request(Urgent, "", c.address, { timeoutMs: 500 }), "TIMEOUT");
  const heal = network.heal.bind(network);
  const asCallback = [() => Promise.resolve("x").then(heal), () => [b.address].forEach(heal)];
  for (const call of asCallback) {
    network.partition(a.address, c.address);
    await call();
    await a.request(Urgent, "", c.address);
  }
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

simulated(
  "a thin link's connections share its rate, and none waits for another",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Work, () => ONE);
    await Promise.all([a.request(Urgent, "", b.address), a.request(Echo, ONE, b.address)]);
    cluster.network.faults.bytesPerSecond = 200 * KiB;
    const start = cluster.now;
    const bulk = [150, 50].map((size) => a.request(Work, new Uint8Array(size * KiB), b.address));
    await cluster.sleep(100);
    await a.request(Urgent, "", b.address, { timeoutMs: 50 });
    await Promise.all(bulk);
    assert.equal(Math.round((cluster.now - start) / 100), 10);
    assert.throws(() => new MemoryNetwork({ bytesPerSecond: 0 }), /bytesPerSecond/);
  },
);

simulated(
  "a host that crashes says no goodbye, and a new service may start there",
  async (cluster) => {
    const [a, old] = await cluster.pair();
    await Promise.all([a.request(Urgent, "", old.address), old.request(Urgent, "", a.address)]);
    cluster.network.crash(old.address);
    await cluster.sleep(100);
    assert.equal(cluster.network.connections.length, 0);
    await assert.rejects(a.request(Urgent, "", old.address, { timeoutMs: 500 }));
    await assert.rejects(old.request(Urgent, "", a.address, { timeoutMs: 500 }));
    const fresh = await cluster.node(cluster.host(2));
    await old.shutdown();
    assert.equal(await a.request(Urgent, "again", fresh.address), "again");
    assert.ok(!a.reachability.some((event) => event.endsWith(" left")), String(a.reachability));
  },
);
