import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import config from "../../deno.json" with { type: "json" };
import { codeBlocks } from "../support/markdown.ts";
import { pathOf, ROOT, run } from "../support/process.ts";
import { test } from "../support/test.ts";

const PAGES = [
  "README.md",
  ...[...Deno.readDirSync(pathOf("docs"))].filter(({ name }) => name.endsWith(".md")).map((
    { name },
  ) => `docs/${name}`),
];
const deno = (args: string[], input?: string) =>
  run(Deno.execPath(), args, { cwd: pathOf("."), input: new TextEncoder().encode(input) });

// `deno task test` leaves its types to this test: one run of the checker, beside the other tests.
test("the source, the tests, and every code block of the manual and the JSDoc type-check", {
  timeout: 600_000,
}, async () => {
  const source = [...Object.values(config.exports), "lib", "scripts", "tests"];
  const { code, stderr } = await deno(["check", "--doc", ...source, ...PAGES]);
  assert.equal(code, 0, stderr);
});

test("the README's example runs with --allow-net alone", async () => {
  assert.deepEqual(await deno(["run", "-q", "--allow-net", "-"], codeBlocks("README.md")[0]), {
    code: 0,
    stdout: "blue\n",
    stderr: "",
  });
});

test("the example of a simulated cluster runs with no permissions", async () => {
  assert.deepEqual(await deno(["run", "-q", "-"], codeBlocks("docs/testing.md")[0]), {
    code: 0,
    stdout: "TIMEOUT\n",
    stderr: "",
  });
});

test("every link in the manual leads to a file", () => {
  for (const page of PAGES) {
    for (
      const [, target] of Deno.readTextFileSync(pathOf(page)).matchAll(/\]\((?!https?:|#)([^)#]+)/g)
    ) {
      assert(existsSync(new URL(target, new URL(page, ROOT))), `${page} links to ${target}`);
    }
  }
});
