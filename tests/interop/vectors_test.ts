// `deno task test:interop -- --update` writes the vectors anew.

import assert from "node:assert/strict";
import { pathOf } from "../support/process.ts";
import { Jvm } from "./jvm.ts";
import { test } from "../support/test.ts";

for (const release of ["5.0.9", "4.1.10"] as const) {
  test(
    `the committed vectors are what Cassandra ${release} writes`,
    { timeout: 900_000 },
    async () => {
      await using jvm = await Jvm.harness({ release });
      const vectors = await jvm.do("vectors");
      const path = pathOf(`tests/wire/vectors/cassandra-${release}.json`);
      if (Deno.args.includes("--update")) {
        await Deno.writeTextFile(path, `${JSON.stringify(vectors, null, 2)}\n`);
      }
      assert.deepEqual(JSON.parse(await Deno.readTextFile(path)), vectors);
    },
  );
}
