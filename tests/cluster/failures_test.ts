// Members that have failed, and healthy members that only look as if they had.

import assert from "node:assert/strict";
import { bytes, defineVerb, type MessagingService } from "../../mod.ts";
import { budgets, KiB, outcome, times } from "../support/cluster.ts";
import { addressOf, inWorld, ipOf } from "./world.ts";

const Work = defineVerb({ id: 1000, name: "WORK", request: bytes, response: bytes, stage: "db" });

inWorld("a partition of half an hour heals, though its seeds have gone", async (world) => {
  const nodes = await world.startAll(4);
  await world.agree(2000, [nodes]);
  for (const { service } of nodes.splice(0, 2)) await service.shutdown();
  world.cut([nodes[0]], [nodes[1]]);
  await world.agree(20_000, [[nodes[0]], [nodes[1]]]);
  await world.sleep(1_800_000);
  world.network.heal();
  await world.agree(30_000, [nodes]);
});

for (const silentMs of [4000, 7000, 30_000]) {
  inWorld(`a member that returns after ${silentMs} ms takes no other off a list`, async (world) => {
    const nodes = await world.startAll(10, 1);
    await world.agree(2000, [nodes]);
    world.cut([nodes[4]], nodes);
    await world.sleep(silentMs);
    world.network.heal();
    await world.sleep(10_000);
    await world.agree(0, [nodes]);
    for (const { lost } of nodes.toSpliced(4, 1)) {
      assert.deepEqual(lost.filter((address) => silentMs < 5000 || address !== addressOf(5)), []);
    }
  });
}

inWorld("a broken path causes not even a suspicion", async (world) => {
  const statuses = new Set<string>();
  const prepare = (service: MessagingService) =>
    service.intercept({
      request({ payload }, next) {
        const { records = [] } = payload as { records?: { status: string }[] };
        for (const { status } of records) statuses.add(status);
        return next();
      },
    });
  const nodes = await world.startAll(4, 0, { prepare });
  await world.sleep(2000);
  world.cut([nodes[0]], [nodes[1]]);
  await world.steady(nodes, () => world.sleep(40_000));
  assert.deepEqual([...statuses], ["alive"]);
});

inWorld("a member that is overloaded with requests is not taken for dead", async (world) => {
  const limits = { inbound: budgets(64 * KiB, 64 * KiB), maxMessageBytes: 64 * KiB };
  const nodes = await world.startAll(4, 1, {
    limits: { ...limits, maxPendingRequests: 200 },
    stages: { db: 1 },
    prepare: (service) => service.handle(Work, (block) => world.sleep(500).then(() => block)),
  });
  await world.agree(2000, [nodes]);
  const ends: Promise<string>[] = [];
  await world.steady(nodes, async () => {
    for (let round = 0; round < 40; round++, await world.sleep(400)) {
      for (const { service } of nodes.slice(1, 4)) {
        ends.push(
          ...times(40, () => outcome(service.request(Work, new Uint8Array(KiB), addressOf(1)))),
        );
      }
    }
    assert((await Promise.all(ends)).filter((end) => end === "OK").length < 100);
  });
});

inWorld("a member whose timers stall removes nobody when it resumes", async (world) => {
  const { clock } = world.network;
  let resumesAt = 0;
  const schedule = (delayMs: number, work: () => void) => {
    const fire = () => clock.now() < resumesAt ? cancel = clock.schedule(100, fire) : work();
    let cancel = clock.schedule(delayMs, fire);
    return () => cancel();
  };
  const others = await world.startAll(3);
  const paused = await world.start(4, { clock: { ...clock.skewed(() => 0), schedule } });
  await world.sleep(2000);
  world.cut([paused], others);
  // It has begun to suspect the others when its process stops.
  await world.sleep(4000);
  resumesAt = world.now + 20_000;
  await world.steady([paused], async () => {
    await world.sleep(20_200);
    world.network.heal();
    await world.agree(5000, [[...others, paused]]);
  });
});

inWorld("members 600 ms apart keep one another on their lists", async (world) => {
  world.network.faults.delayMs = 300;
  const nodes = await world.startAll(10, 1);
  await world.agree(10_000, [nodes]);
  await world.sleep(30_000);
  assert.deepEqual(nodes.flatMap(({ lost }) => lost), []);
});

inWorld("a follower keeps its list while it reaches nobody, and then catches up", async (world) => {
  const nodes = await world.startAll(4, 1);
  await world.agree(2000, [nodes]);
  const follower = nodes[4];
  world.cut([follower], nodes);
  world.network.partition(follower.ip, ipOf(6));
  await world.steady([follower], async () => {
    for (const { service } of nodes.splice(0, 4)) await service.shutdown();
    nodes.push(await world.start(2), await world.start(6));
    await world.sleep(20_000);
  });
  world.network.heal();
  await world.agree(10_000, [nodes]);
});

inWorld("a follower does not stay with a member that is cut off from the rest", async (world) => {
  const members = await world.startAll(5);
  const follower = await world.start(6, { follower: true, seeds: [addressOf(1)] });
  world.cut([members[0]], members);
  await world.sleep(12_000);
  assert(follower.lost.length > 1, "it has followed that member");
  await world.agree(0, [[members[0]], [...members.slice(1), follower]]);
});

inWorld("two processes that claim one address do not flood the cluster", async (world) => {
  const first = await world.start(1);
  for (const number of [3, 4]) await world.start(number, { broadcastAddress: addressOf(3) });
  await world.sleep(20_000);
  assert(first.changes > 2 && first.changes < 30, `${first.changes}`);
});

inWorld("nodes without duplex form a cluster", async (world) => {
  const nodes = await world.startAll(6, 0, { duplex: false });
  await world.agree(2000, [nodes]);
  await nodes.pop()!.service.shutdown();
  await world.agree(2000, [nodes]);
  await world.crash(nodes.pop()!);
  await world.agree(10_000, [nodes]);
});

for (let seed = 1; seed <= 3; seed++) {
  inWorld(`lists agree after random joins, crashes and cuts, with seed ${seed}`, async (world) => {
    const { random } = world.network;
    const nodes = await world.startAll(8, 2);
    for (let step = 0; step < 15; step++, await world.sleep(3000 * random())) {
      const [i, fault] = [1 + Math.floor(random() * 7), Math.floor(random() * 4)];
      if (fault === 0) world.cut([nodes[i]], nodes.slice(1).filter(() => random() < 0.7));
      else if (fault === 1) world.network.heal();
      else {
        await (fault === 2 ? world.crash(nodes[i]) : nodes[i].service.shutdown());
        nodes[i] = await world.start(i + 1, { meta: step });
      }
    }
    world.network.heal();
    await world.sleep(20_000);
    await world.agree(0, [nodes]);
    for (const { cluster } of nodes) assert.deepEqual(cluster.members, nodes[0].cluster.members);
  }, { seed, jitterMs: 5 });
}
