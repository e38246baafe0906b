import assert from "node:assert/strict";
import manifest from "../package.json" with { type: "json" };
import { DERIVED_FIELDS } from "../.ci/scripts/manifest.ts";
import { test } from "./support/test.ts";

test("package.json follows deno.json, as deno task build leaves it", () => {
  assert.deepEqual(manifest, { ...manifest, ...DERIVED_FIELDS });
});
