import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { posix } from "node:path";
import { pathOf, run } from "./support/process.ts";
import { test } from "./support/test.ts";

/** The rows of folders in the manual's table, top first. */
const ROWS = Array.from(
  readFileSync(pathOf("docs/architecture.md"), "utf8").matchAll(/^\| (`\w+\/`[^|]*)\|/gm),
  ([, cell]) => cell.match(/\w+/g)!,
);

const IMPORT = /(import type [^"]*)?(?:from|import) ?\(?"(\.[^"]*)"/g;

/** What is out of place among files, given by their paths in lib/. */
function faultsOf(sources: Map<string, string>): string[] {
  const folderOf = (file: string) => file.split("/")[0];
  const rowOf = (file: string) => ROWS.findIndex((row) => row.includes(folderOf(file)));
  const faults: string[] = [];
  const done = new Set<string>();
  const visit = (file: string, path: string[]) => {
    if (path.includes(file)) return void faults.push(`a circle: ${[...path, file].join(" > ")}`);
    if (done.has(file)) return;
    done.add(file);
    if (rowOf(file) < 0) faults.push(`${file} is in no known folder`);
    for (const [, typeOnly, name] of sources.get(file)!.matchAll(IMPORT)) {
      const target = posix.join(posix.dirname(file), name);
      if (folderOf(target) !== folderOf(file) && rowOf(target) <= rowOf(file)) {
        faults.push(`${file} imports ${target}, which is not below it`);
      } else if (sources.has(target) && !typeOnly) visit(target, [...path, file]);
    }
  };
  for (const file of sources.keys()) visit(file, []);
  return faults;
}

test("the top level holds only the agreed files and folders, and dot-files", async () => {
  const allowed = "CONTRIBUTING.md LICENSE README.md bench deno.json deno.lock docs lib mod.ts " +
    "package.json tests";
  // Git's list leaves out what is ignored, such as the output of the build.
  const list = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"];
  const { code, stdout, stderr } = await run("git", list, { cwd: pathOf(".") });
  assert.equal(code, 0, stderr);
  const names = new Set(stdout.match(/(?<=^|\0)[^./\0][^/\0]*/g));
  assert(names.has("mod.ts"));
  assert.deepEqual([...names.difference(new Set(allowed.split(" ")))], []);
});

test("lib/ has no loose file, no import that points up, and no circle but of types", () => {
  const files = readdirSync(pathOf("lib"), { recursive: true, encoding: "utf8" })
    .filter((file) => file.includes("."));
  const sources = files.map((file) => [file, readFileSync(pathOf(`lib/${file}`), "utf8")] as const);
  assert.deepEqual(faultsOf(new Map(sources)), []);
});

test("the check of the layout finds each of those", () => {
  const cases: [RegExp, Record<string, string>][] = [
    [/no known folder/, { "loose.ts": "" }],
    [/not below/, { "base/a.ts": 'import type { B } from "../wire/b.ts";' }],
    [/not below/, { "streams/a.ts": 'await import("../outbound/b.ts");' }],
    [/circle/, { "base/a.ts": 'import "./b.ts";', "base/b.ts": 'export * from "./a.ts";' }],
  ];
  for (const [fault, files] of cases) {
    assert.match(faultsOf(new Map(Object.entries(files))).join(), fault);
  }
});

test("lib/ takes its timers and clocks from real_time.ts, where no fake timers reach", () => {
  const fakeable = /"node:timers|\bperformance\.now\(|process\.nextTick|\bnextTick\b.*"node:/;
  const timers = /(?<![.#\w])((set|clear)(Timeout|Interval|Immediate))\(/g;
  for (const file of readdirSync(pathOf("lib"), { recursive: true, encoding: "utf8" })) {
    if (!file.endsWith(".ts") || /^cli.|real_time/.test(file)) continue;
    const code = readFileSync(pathOf(`lib/${file}`), "utf8").replace(/\/\*[^]*?\*\/|\/\/.*/g, "");
    assert.doesNotMatch(code, fakeable, file);
    const imported = /\{[^}]*\} from "[^"]*real_time/.exec(code)?.[0] ?? "";
    for (const [, name] of code.matchAll(timers)) {
      assert(imported.includes(name), `${file}: ${name}`);
    }
  }
});
