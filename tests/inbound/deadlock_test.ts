import assert from "node:assert/strict";
import { bytes, defineVerb } from "../../mod.ts";
import { budgets, KiB, Note, ONE, outcome, simulated, times, Work } from "../support/cluster.ts";

const Copy = defineVerb({ id: 2000, name: "COPY", request: bytes, response: bytes });
const FULL = { limits: { inbound: budgets(128 * KiB, 128 * KiB) } };
const BLOCK = new Uint8Array(8 * KiB);
const OPTIONS = { duplex: true, bufferBytes: 32 * KiB };

for (const size of [2, 3]) {
  for (const way of ["request", "fanOut", "the same verb", "no parent"]) {
    simulated(
      `a deadlock of ${size} full nodes ends before anything expires: ${way}`,
      async (c) => {
        const nodes = await Promise.all(times(size, () => c.node(FULL)));
        const next = (i: number) => nodes[(i + 1) % size].address;
        const copy = () => c.sleep(5).then(() => ONE);
        for (const [i, node] of nodes.entries()) {
          node.handle(Copy, copy);
          node.handle(Work, (block, parent) => {
            assert.equal(parent.message.flags, 1);
            if (block[0] === 1) return copy();
            if (way === "fanOut") {
              return node.fanOut(Copy, block, [next(i)], { parent }).then(() => ONE);
            }
            if (way === "no parent") return node.request(Copy, block, next(i));
            return node.request(way === "request" ? Copy : Work, block.with(0, 1), next(i), {
              parent,
            });
          });
        }
        const ends = await Promise.all(
          times(100 * size, (i) => outcome(nodes[i % size].request(Work, BLOCK, next(i)))),
        );
        assert(c.now < (way === "no parent" ? 7000 : 2000), `it took ${c.now} ms`);
        assert(!ends.includes("TIMEOUT") && ends.includes("OVERLOADED"));
        const answered = ends.filter((how) => how === "OK").length;
        if (way !== "no parent") assert(answered >= 28 * size, `${answered} were answered`);
      },
      OPTIONS,
    );
  }
}

simulated("a deadlock ends though one-way messages lie between its requests", async (cluster) => {
  const nodes = await cluster.pair(FULL);
  let notes = 0;
  for (const [i, node] of nodes.entries()) {
    node.handle(Note, () => void notes++);
    node.handle(Copy, () => ONE);
    node.handle(
      Work,
      (block, parent) => node.request(Copy, block, nodes[1 - i].address, { parent }),
    );
  }
  const ends = await Promise.all(times(200, (i) => {
    const [from, { address }] = [nodes[i % 2], nodes[1 - i % 2]];
    from.notify(Note, BLOCK, address);
    return outcome(from.request(Work, BLOCK, address));
  }));
  assert(cluster.now < 2000 && !ends.includes("TIMEOUT"), `it took ${cluster.now} ms`);
  assert.equal(notes, 200);
}, OPTIONS);

simulated("two full nodes whose handlers are only slow refuse nothing", async (cluster) => {
  const nodes = await cluster.pair(FULL);
  for (const node of nodes) node.handle(Work, () => cluster.sleep(2000).then(() => ONE));
  await Promise.all(times(200, (i) => nodes[i % 2].request(Work, BLOCK, nodes[1 - i % 2].address)));
  assert(nodes.every((node) => node.in.throttledNanos > 5e9));
}, OPTIONS);

for (const length of [2, 4]) {
  for (const lastMs of [20, 1500]) {
    simulated(
      `a chain of ${length} full nodes that ends in ${lastMs} ms refuses nothing`,
      async (c) => {
        // Each node has less room than the one before, so that all of them stop reading.
        const room = (i: number) => ({
          limits: { inbound: budgets((1 + length - i) * 128 * KiB, 0) },
        });
        const nodes = await Promise.all(times(length, (i) => c.node(room(i))));
        const last = nodes.at(-1)!;
        last.handle(Work, () => c.sleep(lastMs).then(() => ONE), {
          concurrency: lastMs === 20 ? 1 : 99,
        });
        for (const [i, node] of nodes.slice(0, -1).entries()) {
          node.handle(
            Work,
            (block, parent) => node.request(Work, block, nodes[i + 1].address, { parent }),
          );
        }
        const client = c.client();
        await Promise.all(times(150, () => client.request(Work, BLOCK, nodes[0].address)));
        assert(
          nodes.every((node) => node.metrics().inbound.some((row) => row.throttledNanos > 1e9)),
        );
      },
      OPTIONS,
    );
  }
}
