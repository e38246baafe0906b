// Runs throwaway test files that fail in every way, and checks that the other results survive.

import assert from "node:assert/strict";
import { pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";

const HEADER = `import { test } from "${import.meta.resolve("../support/test.ts")}";
  import { assertInvariant } from "${import.meta.resolve("../../lib/base/assert.ts")}";
  const tick = () => new Promise((resolve) => setTimeout(resolve, 1));`;

/** Two tests that must pass after any failure: one with permissions, and one without. */
const SURVIVORS = `
  test("has no permissions", { permissions: "none" }, async () => {
    for (const name of ["read", "write", "net", "env", "run", "sys", "ffi"]) {
      if (Deno.permissions.querySync({ name }).state === "granted") throw new Error(name);
    }
    if (await Deno.stat(".").then(() => true, () => false)) throw new Error("it can read");
  });
  test("has permissions", () => void Deno.statSync("."));`;

/** The body of a test that fails in each way, and what the report must say of it. */
const FAILURES: Record<string, [body: string, report: RegExp]> = {
  throws: [`throw new Error("thrown")`, /Error: thrown/],
  rejects: [`Promise.reject(new Error("dropped")); await tick()`, /Error: dropped/],
  timer: [
    `setTimeout(() => { throw new Error("in a timer"); }); await tick()`,
    /Error: in a timer/,
  ],
  invariant: [`assertInvariant(false, "up is up")`, /is broken: up is up/],
  exits: [`Deno.exit(0)`, /attempted to exit/],
  hangs: [`await new Promise(() => {})`, /still pending|timed out/i],
};

/** Runs `deno test` on `modules`, among these files. Returns each test's result, by its name. */
async function runTests(files: Record<string, string>, ...modules: string[]) {
  const folder = await Deno.makeTempDir();
  try {
    for (const [name, source] of Object.entries(files)) {
      await Deno.writeTextFile(`${folder}/${name}`, `${HEADER}\n${source}`);
    }
    const flags = ["-A", "--no-check", "--no-lock", "--config", pathOf("deno.json")];
    const { code, stdout, stderr } = await run(Deno.execPath(), ["test", ...flags, ...modules], {
      cwd: folder,
    });
    const lines = stdout.matchAll(/^(.*) \.\.\. (\w+) \(/gm);
    const results = Object.fromEntries(Array.from(lines, ([, name, result]) => [name, result]));
    return { code, results, output: stdout + stderr };
  } finally {
    await Deno.remove(folder, { recursive: true });
  }
}

const laneOf = (files: string[]) =>
  `import { defineFiles } from "${import.meta.resolve("./lane.ts")}";
  await defineFiles(new URL(".", import.meta.url), ${JSON.stringify(files)}, 3000);`;

/** Two failing tests for each body, with permissions and without, and their expected results. */
function failingTests(bodies: Record<string, string>, prefix = "") {
  const cases = Object.entries(bodies).flatMap(([kind, body]) =>
    [undefined, "none"].map((permissions) => {
      const name = `${kind}, ${permissions}`;
      const timeout = /hangs|spins/.test(kind) ? 200 : 60_000;
      const options = JSON.stringify({ permissions, timeout });
      return { name, source: `test("${name}", ${options}, async () => { ${body}; });` };
    })
  );
  return {
    source: cases.map(({ source }) => source).join("\n"),
    results: Object.fromEntries(cases.map(({ name }) => [prefix + name, "FAILED"])),
  };
}

const BODIES = Object.fromEntries(Object.entries(FAILURES).map(([kind, [body]]) => [kind, body]));

test("no failure of a test, or of a file as it loads, hides another result of its lane", async () => {
  const failing = failingTests({ ...BODIES, spins: "for (;;)" }, "failing.ts: ");
  const unloadable = {
    "syntax.ts": "const = ;",
    "missing.ts": 'import "./nowhere.ts";',
    "throws.ts": 'throw new Error("at the top");',
    "rejects.ts": 'Promise.reject(new Error("at the top")); await tick();',
    "hangs.ts": "await new Promise(() => {});",
  };
  const files = { ...unloadable, "failing.ts": failing.source, "last.ts": SURVIVORS };
  const { code, results, output } = await runTests(
    { ...files, "lane.ts": laneOf(Object.keys(files)), "next.ts": SURVIVORS },
    "lane.ts",
    "next.ts",
  );
  assert.deepEqual(results, {
    ...Object.fromEntries(
      Object.keys(unloadable).map((file) => [`${file}: the file loads`, "FAILED"]),
    ),
    ...failing.results,
    "last.ts: has permissions": "ok",
    "last.ts: has no permissions": "ok",
    "has permissions": "ok",
    "has no permissions": "ok",
  }, output);
  assert.equal(code, 1);
  for (const [, report] of Object.values(FAILURES)) assert.match(output, report);
});

test("no failure hides another result of a file that is run alone", async () => {
  const failing = failingTests(BODIES);
  const { results, output } = await runTests({ "a.ts": failing.source + SURVIVORS }, "a.ts");
  const survivors = { "has permissions": "ok", "has no permissions": "ok" };
  assert.deepEqual(results, { ...failing.results, ...survivors }, output);
});

test("an error outside any test fails the run, and no test", async () => {
  const source = `${SURVIVORS} Promise.reject(new Error("stray")); await tick();`;
  const { code, results, output } = await runTests({ "a.ts": source }, "a.ts");
  assert.deepEqual([code, Object.values(results)], [1, ["ok", "ok"]], output);
  assert.match(output, /Error: stray/);
});

test("a rejection that a test leaves as its last act fails the run", async () => {
  const source = `test("last", () => void Promise.reject(new Error("stray")));`;
  const { code, output } = await runTests({ "a.ts": source }, "a.ts");
  assert.equal(code, 1, output);
  assert.match(output, /Error: stray/);
});
