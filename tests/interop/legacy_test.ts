import { MiB } from "../support/cluster.ts";
import { Jvm } from "./jvm.ts";
import { assertConnections, exchange, peerOf } from "./peer.ts";
import { test } from "../support/test.ts";

const SIZES = [0, 32_768, 65_500, 131_072, 5 * MiB];

for (const cassandraMax of [12, 11, 10]) {
  test(`Cassandra 4.1.10's MessagingService, speaking up to version ${cassandraMax}`, {
    timeout: 900_000,
  }, async (t) => {
    await using jvm = await Jvm.harness({ release: "4.1.10", maxVersion: cassandraMax });
    for (const max of cassandraMax === 12 ? [10, 11, 13] : [13]) {
      for (const framing of ["crc", "lz4"] as const) {
        await t.step(
          `with a node that speaks up to ${max}, ${framing === "lz4" ? "with" : "without"} LZ4`,
          async () => {
            await using node = await peerOf(jvm, { framing, acceptVersions: { min: 10, max } });
            await exchange(jvm, node, SIZES);
            assertConnections(node, { version: Math.min(max, cassandraMax), framing });
          },
        );
      }
    }
  });
}
