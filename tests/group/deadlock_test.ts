import assert from "node:assert/strict";
import { PeerGroup } from "../../lib/group/mod.ts";
import { budgets, Echo, KiB, outcome, simulated, times, Work } from "../support/cluster.ts";

simulated("a group's request with a parent gets through a deadlock of full nodes", async (c) => {
  const nodes = await c.pair({ limits: { inbound: budgets(128 * KiB, 128 * KiB) } });
  for (const [i, node] of nodes.entries()) {
    const group = new PeerGroup(node, [nodes[1 - i].address]);
    node.handle(Work, (block, parent) => group.request(Echo, block, { parent }));
  }
  const block = new Uint8Array(8 * KiB);
  const ends = await Promise.all(
    times(200, (i) => outcome(nodes[i % 2].request(Work, block, nodes[1 - i % 2].address))),
  );
  const answered = ends.filter((how) => how === "OK").length;
  assert(c.now < 2000 && answered >= 56, `${answered} were answered in ${c.now} ms`);
}, { duplex: true, bufferBytes: 32 * KiB });
