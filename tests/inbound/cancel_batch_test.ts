import assert from "node:assert/strict";
import { internalsOf } from "../../lib/service/internals.ts";
import { KiB, MiB, ONE, simulated, Work } from "../support/cluster.ts";
import { Query } from "../support/load.ts";

simulated(
  "a cancel reaches a handler that an earlier id in the same CANCEL let start",
  async (c) => {
    const [caller, node] = await c.pair();
    internalsOf(node).inbound.dispatcher.heap.heapBytes = 10 * MiB;
    const [started, aborted]: number[][] = [[], []];
    node.handle(Query, () => c.sleep(5000).then(() => ONE));
    node.handle(Work, ({ length }, { signal }) => {
      started.push(length);
      signal.addEventListener("abort", () => aborted.push(length));
      return c.sleep(2000).then(() => ONE);
    });
    // The first request takes the heap's share. The 60 KiB request then waits, and holds up the last.
    const others = [
      caller.request(Query, new Uint8Array(MiB), node.address, { timeoutMs: 10_000 }),
    ];
    await c.sleep(500);
    others.push(caller.request(Work, new Uint8Array(10 * KiB), node.address));
    const controller = new AbortController();
    for (const size of [60 * KiB, 1]) {
      caller.request(Work, new Uint8Array(size), node.address, { signal: controller.signal })
        .catch(() => {});
    }
    await c.sleep(50);
    assert.deepEqual(started, [10 * KiB]);
    controller.abort();
    await c.sleep(50);
    assert.deepEqual([started, aborted], [[10 * KiB, 1], [1]]);
    await Promise.all(others);
  },
  { duplex: true },
);
