import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import config from "../../deno.json" with { type: "json" };
import { codeBlocks } from "../support/markdown.ts";
import { pathOf, ROOT, run } from "../support/process.ts";
import { test } from "../support/test.ts";

const PAGES = [
  "README.md",
  "CONTRIBUTING.md",
  ...[...Deno.readDirSync(pathOf("docs"))].filter(({ name }) => name.endsWith(".md")).map((
    { name },
  ) => `docs/${name}`),
];
const deno = (args: string[], input?: string) =>
  run(Deno.execPath(), args, { cwd: pathOf("."), input: new TextEncoder().encode(input) });

// `deno task test` leaves its types to this test: one run of the checker, beside the other tests.
test("the source, the tests, and the code of the manual and the JSDoc type-check", {
  timeout: 600_000,
}, async () => {
  const source = [...Object.values(config.exports), "lib", ".ci/scripts", "tests"];
  // The tutorial's files are JavaScript and import each other, so its own test runs them instead.
  const pages = PAGES.filter((page) => page !== "docs/tutorial.md");
  const { code, stderr } = await deno(["check", "--doc", ...source, ...pages]);
  assert.equal(code, 0, stderr);
});

test("the README's example runs with --allow-net alone", async () => {
  assert.deepEqual(await deno(["run", "-q", "--allow-net", "-"], codeBlocks("README.md")[0]), {
    code: 0,
    stdout: "blue\n",
    stderr: "",
  });
});

test("the tutorial's simulated cluster runs with no permissions", async () => {
  const page = Deno.readTextFileSync(pathOf("docs/tutorial.md"));
  const [store, partition] = ["store", "partition"].map((name) =>
    page.split(`// ${name}.mjs\n`)[1].split("```")[0]
  );
  const program = store + partition.replace(/^.*store\.mjs.*$/m, "");
  assert.deepEqual(await deno(["run", "-q", "-"], program), {
    code: 0,
    stdout: "timed out after 10 s\nhealed: (none)\n",
    stderr: "",
  });
});

test("every link in the manual leads to a file, and to a heading in it", () => {
  for (const page of PAGES) {
    const url = new URL(page, ROOT);
    for (const [, target] of Deno.readTextFileSync(url).matchAll(/\]\((?!https?:)([^)\s]+)\)/g)) {
      const [path, anchor] = target.split("#");
      const file = new URL(path, url);
      assert(existsSync(file), `${page} links to ${target}`);
      if (anchor === undefined) continue;
      const anchors = Array.from(
        Deno.readTextFileSync(file).matchAll(/^#+ (.*)/gm),
        ([, heading]) => heading.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-"),
      );
      assert(anchors.includes(anchor), `${page} links to ${target}`);
    }
  }
});
