import assert from "node:assert/strict";
import { SERIES } from "../../lib/observe/series.ts";
import { Echo, ONE, simulated } from "../support/cluster.ts";

simulated(
  "every number in a peer's metrics reaches the exporters, but for those listed",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    await Promise.all([a.request(Echo, ONE, b.address), b.request(Echo, ONE, a.address)]);
    const metrics = a.metrics();
    const exported = () => JSON.stringify(SERIES.map((series) => series.samples(metrics)));
    const notExported = (row: object) =>
      Object.entries(row).filter(([key, value]) => {
        if (typeof value !== "number") return false;
        const before = exported();
        Object.assign(row, { [key]: value + 1 });
        return exported() === before;
      }).map(([key]) => key);
    assert.deepEqual(notExported(metrics.inbound[0]), ["port"]);
    assert.deepEqual(notExported(metrics.outbound[0]), ["port", "pendingBytes"]);
  },
);
