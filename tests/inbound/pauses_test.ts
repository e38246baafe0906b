import assert from "node:assert/strict";
import {
  Echo,
  KiB,
  ONE,
  outcome,
  simulated,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const HOUR_MS = 3_600_000;

/** A caller whose date can be set, and a receiver that can be frozen and counts what it runs. */
async function setUp(cluster: VirtualCluster, offsetMs = 0) {
  const state = { offsetMs, ran: 0 };
  const caller = await cluster.node({ clock: cluster.network.clock.skewed(() => state.offsetMs) });
  const receiver = await cluster.mortal();
  receiver.handle(Work, () => (state.ran++, ONE));
  const ask = (timeoutMs: number, payload: Uint8Array = ONE) =>
    outcome(caller.request(Work, payload, receiver.address, { timeoutMs }));
  const warm = (payload: Uint8Array = ONE) => caller.request(Echo, payload, receiver.address);
  /** Requests that expire 2 s before the receiver wakes are not run, and the next one is. */
  const assertDropsStale = async (count = 40, payload: Uint8Array = ONE) => {
    const thawed = receiver.freeze(2700);
    await cluster.sleep(200);
    const outcomes = await Promise.all(times(count, () => ask(500, payload)));
    assert.deepEqual(outcomes, times(count, () => "TIMEOUT"));
    await thawed;
    await cluster.sleep(500);
    assert.equal(state.ran, 0, `${state.ran} of ${count} stale requests ran`);
    assert.equal(await ask(100, payload), "OK");
    state.ran = 0;
  };
  return { state, caller, receiver, ask, warm, assertDropsStale };
}

for (const offsetMs of [0, HOUR_MS, -HOUR_MS, 2 ** 31]) {
  simulated(`a frozen receiver runs nothing stale from a clock ${offsetMs} ms off`, async (c) => {
    const { warm, assertDropsStale } = await setUp(c, offsetMs);
    await warm();
    await assertDropsStale();
    await c.sleep(95_000);
    await assertDropsStale();
  });
}

simulated("a frozen receiver runs no stale large request", async (cluster) => {
  const { warm, assertDropsStale } = await setUp(cluster);
  await warm(new Uint8Array(100 * KiB));
  await assertDropsStale(2, new Uint8Array(100 * KiB));
});

simulated("a frozen receiver runs what is still wanted, and only that", async (cluster) => {
  const { state, receiver, ask, warm } = await setUp(cluster, HOUR_MS);
  await warm();
  receiver.freeze(5000);
  const outcomes = [ask(500), ask(10_000), cluster.sleep(4700).then(() => ask(1000))];
  assert.deepEqual(await Promise.all(outcomes), ["TIMEOUT", "OK", "OK"]);
  assert.equal(state.ran, 2);
});

for (const [way, stepMs] of [["forward", HOUR_MS], ["back", -HOUR_MS]] as const) {
  simulated(`a frozen receiver runs nothing stale from a clock that stepped ${way}`, async (c) => {
    const { state, warm, assertDropsStale } = await setUp(c);
    await warm();
    state.offsetMs += stepMs;
    await c.sleep(60_000);
    await assertDropsStale();
  }, { duplex: true });

  simulated(`a frozen receiver drops nothing fresh from a clock that stepped ${way}`, async (c) => {
    const { state, receiver, ask, warm } = await setUp(c);
    await warm();
    receiver.freeze(5000);
    await c.sleep(4700);
    state.offsetMs += stepMs;
    assert.equal(await ask(1000), "OK");
  }, { duplex: true });
}

simulated(
  "a frozen receiver runs nothing stale after a request that waited to leave",
  async (c) => {
    const { caller, receiver, warm, assertDropsStale } = await setUp(c);
    c.network.partition(caller.address, receiver.address);
    await Promise.all([warm(), c.sleep(3000).then(() => c.network.heal())]);
    await assertDropsStale();
  },
);

simulated(
  "a frozen receiver runs nothing stale on a connection that has been unused",
  async (c) => {
    const { caller, receiver, warm, assertDropsStale } = await setUp(c);
    await warm();
    // The caller dials again by itself, since it listens for peerDown.
    for (const connection of c.network.connections) connection.reset();
    await Promise.all([caller.next("connect"), receiver.next("connect")]);
    await c.sleep(1000);
    await assertDropsStale();
  },
  { duplex: true },
);
