import assert from "node:assert/strict";
import { ONE, outcome, simulated, times } from "../support/cluster.ts";
import { ask, busyNode, count, offer, Query, server } from "../support/load.ts";

const DUPLEX = { duplex: true };

/** Makes the calls at once, and counts those that fail. */
async function lostOf(size: number, call: (index: number) => Promise<unknown>) {
  const ends = await Promise.all(times(size, (i) => outcome(call(i))));
  return ends.filter((how) => how !== "OK").length;
}

for (const place of ["stage", "thread"] as const) {
  simulated(`a ${place} takes a cheap burst after a costly one has expired`, async (c) => {
    const [node, caller] = [await server(c, place), await c.node()];
    assert(await lostOf(100, () => ask(caller, node, 90)) > 50);
    await c.sleep(400);
    assert.equal(await lostOf(400, () => ask(caller, node, 2)), 0);
  }, DUPLEX);

  simulated(
    `a ${place} does not judge one peer's burst by another's costly requests`,
    async (c) => {
      const [node, modest, greedy] = [await server(c, place), await c.node(), await c.node()];
      const load = offer(c, 30, 5000, () => ask(greedy, node, 100));
      await c.sleep(3000);
      assert.equal(await lostOf(place === "stage" ? 120 : 150, () => ask(modest, node, 2)), 0);
      assert(count(await load, "OVERLOADED") > 0);
    },
    DUPLEX,
  );
}

simulated("a stage's overload ends though requests with long timeouts keep it full", async (c) => {
  const [node, caller, patient] = [await server(c, "stage"), await c.node(), await c.node()];
  const backlog = lostOf(800, () => ask(patient, node, 10, 60_000));
  assert(count(await offer(c, 30, 3000, () => ask(caller, node, 100)), "OVERLOADED") > 0);
  await c.sleep(3000);
  assert(node.metrics().stages[0].queued > 100);
  assert.deepEqual([await lostOf(200, () => ask(caller, node, 2)), await backlog], [0, 0]);
}, DUPLEX);

simulated("one handler that hangs does not show that its stage is overloaded", async (c) => {
  const [node, caller] = [await c.node({ stages: { db: 4 } }), await c.node()];
  node.handle(Query, ([ms]) => c.sleep(ms || 1100).then(() => ONE));
  const first = lostOf(5, (i) => ask(caller, node, i === 4 ? 0 : 5));
  await c.sleep(700);
  assert.deepEqual([await lostOf(300, () => ask(caller, node, 10)), await first], [0, 1]);
}, DUPLEX);

simulated("after a pause, handlers that only wait have no new request refused", async (c) => {
  const [node, caller] = [await busyNode(c), await c.node()];
  node.handle(Query, () => node.sleep(40 + 20 * c.network.random()).then(() => ONE));
  const load = offer(c, 300, 3500, () => ask(caller, node, 0));
  await c.sleep(1500);
  node.spend(1200);
  await c.sleep(1500);
  assert.equal(await lostOf(500, () => ask(caller, node, 0)), 0);
  const later = (await load).filter(({ sentAt }) => sentAt > 2700);
  assert.equal(count(later, "OK"), later.length);
}, DUPLEX);
