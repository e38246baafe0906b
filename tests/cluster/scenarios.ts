// The events that the manual gives times for, and the measurement of a large cluster.

import assert from "node:assert/strict";
import { type Node, World } from "./world.ts";

/** One run through the events. */
export interface Timeline {
  readonly seed: number;
  readonly members: number;
  /** The share of the connections that is reset each second. */
  readonly resetRate: number;
  readonly partitionMs: number;
}

/** Runs each event, asserts its limit, and returns the milliseconds that each took. */
export function runTimeline({ seed, members, resetRate, partitionMs }: Timeline) {
  return World.run({ seed, jitterMs: seed % 3 }, async (world) => {
    const { network } = world;
    const draw = <T>(items: T[]) => items[Math.floor(network.random() * items.length)];
    let cancel = () => {};
    const reset = () => {
      for (const each of network.connections) if (network.random() < resetRate / 4) each.reset();
      cancel = network.clock.schedule(250, reset);
    };
    if (resetRate > 0) reset();
    try {
      let nodes = await world.startAll(members, 4);
      const start = await world.agree(10_000, [nodes], 0);
      const listening = () => nodes.filter(({ address }) => address);
      const remove = (node = draw(listening())) => (nodes = nodes.filter((n) => n !== node), node);
      const removed: Node[] = [];
      await world.sleep(2000 * network.random());

      removed.push(remove());
      const leaving = seed % 2 ? removed[0].cluster.leave() : removed[0].service.shutdown();
      const leave = await world.agree(2000, [nodes]);
      await leaving;

      removed.push(remove());
      const crashing = world.crash(removed[1], seed % 4 < 2 ? { from: nodes } : undefined);
      const crash = await world.agree(10_000, [nodes]);
      await crashing;

      await world.steady(nodes, async () => {
        // The path is one that is in use: that of a member's latest probe.
        const from = draw(listening());
        const sent = () =>
          new Map(from.service.metrics().outbound.map((r) => [r.peer, r.sentCount]));
        const before = sent();
        await world.sleep(2000);
        const after = sent();
        const to = nodes.find(({ address: a }) => after.get(a!)! > (before.get(a!) ?? 0))!;
        world.cut([from], [to]);
        await world.sleep(12_000);
        const silent = draw(listening());
        world.cut([silent], nodes);
        await world.sleep(2000);
        for (const { ip } of nodes) network.heal(silent.ip, ip);
        network.heal(from.ip, to.ip);
        await world.sleep(8000);
      });

      const shuffled = nodes.map((node) => ({ node, order: network.random() }))
        .sort((a, b) => a.order - b.order).map(({ node }) => node);
      const halves = [0, 1].map((side) => [
        ...shuffled.filter(({ address }) => address).filter((_, i) => i % 2 === side),
        ...shuffled.filter(({ address }) => !address).filter((_, i) => i % 2 === side),
      ]);
      world.cut(halves[0], halves[1]);
      const partition = await world.agree(20_000, halves);
      await world.steady(nodes, () => world.sleep(partitionMs - partition));
      for (const a of halves[0]) for (const b of halves[1]) network.heal(a.ip, b.ip);
      const heal = await world.agree(30_000, [nodes]);
      await world.steady(nodes, () => world.sleep(6000));

      // No list has ever lost a member that its node could reach.
      for (const [side, half] of halves.entries()) {
        const gone = [...removed, ...halves[1 - side]].flatMap(({ address }) => address ?? [])
          .sort();
        for (const { ip, lost } of half) {
          assert.deepEqual(lost.toSorted(), gone, `${ip} lost ${lost.length}, not ${gone.length}`);
        }
      }
      return { start, leave, crash, partition, heal };
    } finally {
      cancel();
    }
  });
}

/** Starts a cluster within 2 s, and measures it. `settleMs` passes before its steady traffic is measured. */
export function measureCluster(members: number, settleMs: number, idleMs?: number) {
  return World.run({ jitterMs: 1 }, async (world) => {
    const options = { timeouts: idleMs ? { idleMs } : {} };
    const nodes = await Promise.all(Array.from({ length: members }, async (_, i) => {
      await world.sleep(2000 * i / (members - 1));
      return await world.start(i + 1, options);
    }));
    const agreeMs = Math.round(await world.agree(60_000, [nodes], 2000));
    const spread = (values: number[]) => ({
      mean: Math.round(10 * values.reduce((sum, value) => sum + value) / values.length) / 10,
      max: Math.round(Math.max(...values)),
    });
    const measure = async () => {
      const before = nodes.map(({ traffic }) => traffic.bytes);
      await world.steady(nodes, () => world.sleep(10_000));
      const ends = Map.groupBy(world.network.connections.flatMap((c) => [c.from, c.to]), String);
      return {
        bytesPerSecond: spread(nodes.map(({ traffic }, i) => (traffic.bytes - before[i]) / 10)),
        connections: spread(nodes.map(({ ip }) => ends.get(ip)?.length ?? 0)),
      };
    };
    await world.sleep(2000);
    const afterJoining = await measure();
    await world.steady(nodes, () => world.sleep(settleMs));
    const steady = await measure();
    const [leaving, crashing] = [nodes.pop()!, nodes.pop()!];
    leaving.cluster.leave();
    const leaveMs = await world.agree(60_000, [[...nodes, crashing]]);
    world.crash(crashing);
    const crashMs = await world.agree(60_000, [nodes]);
    return { members, agreeMs, leaveMs, crashMs, afterJoining, steady };
  });
}
