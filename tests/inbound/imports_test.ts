import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { posix } from "node:path";
import { pathOf } from "../support/process.ts";
import { test } from "../support/test.ts";

const RELATIVE_IMPORT = /(?:from|import) ?\(?"(\.[^"]*)"/g;

/** The import cycles among source files, which are given by path. Imports of types count too. */
function cyclesOf(sources: Map<string, string>): string[] {
  const cycles: string[] = [];
  const visited = new Set<string>();
  const visit = (file: string, path: string[]) => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(" > "));
    if (visited.has(file) || !sources.has(file)) return;
    visited.add(file);
    for (const [, name] of sources.get(file)!.matchAll(RELATIVE_IMPORT)) {
      visit(posix.join(posix.dirname(file), name), [...path, file]);
    }
  };
  for (const file of sources.keys()) visit(file, []);
  return cycles;
}

test("lib/inbound has no import cycle, not even one of types", () => {
  const sources = new Map(
    readdirSync(pathOf("lib/inbound"), { recursive: true, encoding: "utf8" })
      .filter((file) => file.endsWith(".ts"))
      .map((file) => `lib/inbound/${file.replaceAll("\\", "/")}`)
      .map((file) => [file, readFileSync(pathOf(file), "utf8")]),
  );
  assert(sources.has("lib/inbound/stages/stage.ts"));
  assert.deepEqual(cyclesOf(sources), []);
});

test("the check for import cycles follows imports of types through subfolders", () => {
  const sources = new Map([
    ["a.ts", 'import { B } from "./sub/b.ts";'],
    ["sub/b.ts", 'import type { A } from "../a.ts";'],
  ]);
  assert.deepEqual(cyclesOf(sources), ["a.ts > sub/b.ts > a.ts"]);
});
