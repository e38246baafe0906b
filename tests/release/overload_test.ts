import assert from "node:assert/strict";
import { outcome, simulated, times } from "../support/cluster.ts";
import { count, offer, server } from "../support/load.ts";
import { RELEASES } from "./releases.ts";

for (const { commit, library } of RELEASES) {
  const knowsRefusals = !["56b3107", "c59696e"].includes(commit);
  simulated(
    `an overloaded node goes on answering ${commit}, and refuses it only if it knows how`,
    async (c) => {
      const node = await server(c, "stage", { stages: { db: { concurrency: 4, maxWaitMs: 50 } } });
      const { bytes, defineVerb, MessagingService } = library;
      const Query = defineVerb({ id: 1100, name: "QUERY", request: bytes, response: bytes });
      await using old = new MessagingService(c.place());
      await old.listen();
      const ask = () => old.request(Query, Uint8Array.of(20), node.address, { timeoutMs: 1000 });
      const ends = await offer(c, 100, 8000, ask);
      assert(count(ends.filter(({ sentAt }) => sentAt >= 4000), "OK") >= 180);
      assert.equal(count(ends, "OVERLOADED"), knowsRefusals ? ends.length - count(ends, "OK") : 0);
      assert.deepEqual(await Promise.all(times(3, () => outcome(ask()))), times(3, () => "OK"));
    },
    { duplex: true },
  );
}
