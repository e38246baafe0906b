// The table of handler shapes, on virtual time, for a node with the default options and for a worker.

import assert from "node:assert/strict";
import { bytes, type Clock, defineVerb, type MessagingOptions } from "../../mod.ts";
import { seededRandom } from "../../lib/testing/mod.ts";
import { Echo, ONE, simulated, Urgent, type VirtualCluster } from "../support/cluster.ts";
import { busyNode, count, type Ended, offer } from "../support/load.ts";
import {
  CAPACITY,
  HEALTHY,
  OVERLOADED,
  type Shape,
  TIMEOUT_MS,
  type Work,
} from "../support/shapes.ts";
import { startVirtualWorkers } from "../support/virtual_workers.ts";

const DUPLEX = { duplex: true };
const Shaped = defineVerb({
  id: 2000,
  name: "SHAPED",
  request: bytes,
  response: bytes,
  timeoutMs: TIMEOUT_MS,
});

type Place = "node" | "worker";

/** Offers a load to a new node. The same caller also asks a cheap verb and an urgent one. */
async function run(
  cluster: VirtualCluster,
  place: Place,
  shape: Shape,
  perSecond: number,
  forMs: number,
  options: MessagingOptions = {},
) {
  const [node, caller] = [await busyNode(cluster, options), await cluster.node()];
  await caller.request(Urgent, "", node.address);
  const began = cluster.now;
  const handlerOn = (clock: Clock, compute: (ms: number) => void) => {
    const work = shape({
      sleep: (ms) => new Promise<void>((resolve) => clock.schedule(ms, resolve)),
      compute,
      // Both runs of a comparison draw the same numbers.
      random: seededRandom(1),
      seconds: () => (cluster.now - began) / 1000,
    });
    return (_: unknown, context: Parameters<Work>[0]) => {
      const result = work(context);
      return result instanceof Promise ? result.then(() => ONE) : ONE;
    };
  };
  if (place === "node") node.handle(Shaped, handlerOn(node.clock, node.spend));
  else {
    // The default concurrency would by itself be too little for the healthy shapes.
    const concurrency = Object.values(HEALTHY).includes(shape) ? 10_000 : undefined;
    await startVirtualWorkers(
      cluster,
      node,
      { threads: 1, concurrency },
      (stage, clock, spend) => stage.handle(Shaped, handlerOn(clock, spend)),
    );
  }
  const timeoutMs = TIMEOUT_MS;
  const [calls, others, votes] = await Promise.all([
    offer(cluster, perSecond, forMs, () => caller.request(Shaped, ONE, node.address)),
    offer(cluster, 10, forMs, () => caller.request(Echo, ONE, node.address, { timeoutMs })),
    offer(cluster, 10, forMs, () => caller.request(Urgent, "", node.address)),
  ]);
  return { calls, others, votes };
}

function median(ends: Ended[]) {
  return ends.map(({ tookMs }) => tookMs).sort((a, b) => a - b)[ends.length >> 1];
}

/** Defines the tests of the table for one place. */
export function testShapes(place: Place) {
  for (
    const [name, { shape, share, workerShare = share, urgentMs, waitsOnly }] of Object.entries(
      OVERLOADED,
    )
  ) {
    for (const load of [1.5, 6]) {
      simulated(
        `at ${load} times its capacity, a ${place} answers if its handler ${name}`,
        async (c) => {
          const [fromMs, toMs] = [10_000, 14_000];
          const { calls, others, votes } = await run(c, place, shape, load * CAPACITY, toMs);
          const steady = ({ sentAt, tookMs }: Ended) =>
            sentAt + tookMs >= fromMs && sentAt + tookMs < toMs;
          const answers = calls.filter(steady).filter(({ how }) => how === "OK");
          const answered = answers.length / (CAPACITY * (toMs - fromMs) / 1000);
          const slowestVoteMs = Math.max(...votes.map(({ tookMs }) => tookMs));
          assert(
            answered >= (place === "node" ? share : workerShare),
            `it answered ${answered} of its capacity`,
          );
          assert(median(answers) < TIMEOUT_MS / 2, `the median answer took ${median(answers)} ms`);
          assert(
            slowestVoteMs <= urgentMs,
            `an urgent request took ${slowestVoteMs} ms`,
          );
          // A verb that waits for its own limit delays no other. One that keeps the thread does at first.
          const spared = waitsOnly ? others : others.filter(steady);
          assert.equal(count(spared, "OK"), spared.length);
        },
        DUPLEX,
      );
    }
  }

  for (const [name, shape] of Object.entries(HEALTHY)) {
    simulated(`shedding does no harm to a ${place} whose handler ${name}`, async (cluster) => {
      const withIt = await run(cluster, place, shape, 300, 7000);
      const without = await run(cluster, place, shape, 300, 7000, { shedding: false });
      for (const kind of ["calls", "others"] as const) {
        const share = count(withIt[kind], "OK") / count(without[kind], "OK");
        assert(share >= 0.95, `of the ${kind}, it answered ${share} of what it does without`);
      }
    }, DUPLEX);
  }
}
