import assert from "node:assert/strict";
import { fuzz } from "./fuzz.ts";
import { TARGETS } from "./targets.ts";
import { test } from "../support/test.ts";

for (const [name, { samples, parse }] of Object.entries(TARGETS)) {
  test(`damaged input is read rightly or refused: ${name}`, async () => {
    for (const sample of samples) await parse(new Uint8Array(sample), 2);
    const { taken, refused } = await fuzz(name, 3000, 1);
    assert(taken > 0 && refused > 0, `${taken} taken, ${refused} refused`);
  });
}
