import assert from "node:assert/strict";
import { defineVerb, none, Verb } from "../../mod.ts";
import { failure, MiB, ONE } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { Jvm } from "./jvm.ts";
import { assertConnections, exchange, peerOf, Range } from "./peer.ts";

const SIZES = [0, 65_500, 131_072, 5 * MiB];
const NEW_REASONS = [
  "NOT_CMS",
  "INVALID_ROUTING",
  "COORDINATOR_BEHIND",
  "RETRY_ON_DIFFERENT_TRANSACTION_SYSTEM",
  "INDEX_BUILD_IN_PROGRESS",
];

test("Cassandra 6.0-alpha2's MessagingService", { timeout: 900_000 }, async (t) => {
  await using jvm = await Jvm.harness({ release: "6.0-alpha2" });

  for (const version of [12, 13]) {
    for (const framing of ["crc", "lz4", "unprotected"] as const) {
      await t.step(
        `version ${version}, ${framing}: every connection, size and failure`,
        async () => {
          await using node = await peerOf(jvm, { framing, acceptVersions: { max: version } });
          await exchange(jvm, node, SIZES);
          for (const fail of NEW_REASONS) {
            await failure(node.request(Range, ONE, jvm.address, { headers: { fail } }), fail);
            const asked = await jvm.do("ask", { peer: node.address, size: 1, headers: { fail } });
            assert.deepEqual(asked, { outcome: fail });
          }
          assertConnections(node, { version, framing });
        },
      );
    }
  }

  await t.step(
    "defineVerb takes the id of each of its verbs, and no other below 1000",
    async () => {
      const rows = Object.values<string>(await jvm.do("vectors"));
      const theirs = new Set(rows.map((row) => parseInt(row)));
      for (let id = 0; id < 1000; id++) {
        if (id in Verb) continue;
        const define = () => defineVerb({ id, name: "NEW", request: none });
        if (theirs.has(id)) define();
        else assert.throws(define, /must be an integer/, `${id}`);
      }
    },
  );
});
