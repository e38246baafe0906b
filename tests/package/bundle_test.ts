// Programs that are bundled, and then run in a folder with no node_modules.

import assert from "node:assert/strict";
import { installApp, newFolder } from "../runtimes/app.ts";
import { ESBUILD, must } from "../runtimes/tools.ts";
import { test } from "../support/test.ts";
import { WORKERS_OUTPUT, writeWorkersExample } from "../workers/example.ts";
import { program } from "./programs.ts";
import { assertExchanges, BUN, DENO, NODE, quietly, writeFiles } from "./support.ts";

const { folder, library } = await installApp();
writeFiles(folder, { "main.mjs": program("esm"), "main.cjs": program("cjs") });
await writeWorkersExample(folder, "js");

const esbuild = (...args: string[]) =>
  quietly(folder, ESBUILD, "--bundle", "--platform=node", ...args);

for (const [source, format] of [["mjs", "esm"], ["mjs", "cjs"], ["cjs", "cjs"], ["cjs", "esm"]]) {
  test(`esbuild bundles main.${source} as ${format}, minified`, async () => {
    const [out, file] = [newFolder(), format === "esm" ? "app.mjs" : "app.cjs"];
    await esbuild(`main.${source}`, "--minify", `--format=${format}`, `--outfile=${out}/${file}`);
    await assertExchanges(out, NODE, file);
  });
}

test("Bun bundles a program", async () => {
  const out = newFolder();
  await quietly(folder, BUN, "build", "main.mjs", "--target=bun", `--outfile=${out}/app.js`);
  await assertExchanges(out, BUN, "app.js");
});

test("a binary from Bun runs once the package is gone", async () => {
  const out = newFolder();
  await quietly(folder, BUN, "build", "main.mjs", "--compile", `--outfile=${out}/app`);
  await Deno.rename(`${folder}/node_modules`, `${folder}/gone`);
  await assertExchanges(out, `${out}/app`)
    .finally(() => Deno.rename(`${folder}/gone`, `${folder}/node_modules`));
});

test("deno bundle bundles a program, which needs --allow-net alone", async () => {
  const out = newFolder();
  await must(folder, DENO, "bundle", "--output", `${out}/app.js`, "main.mjs");
  await assertExchanges(out, DENO, "run", "--no-prompt", "--allow-net", "app.js");
});

test("workers run from a bundle that has their module as a second entry point", async () => {
  const out = writeFiles(newFolder(), { "package.json": '{ "type": "module" }' });
  await esbuild("node.js", "hash.js", "--format=esm", `--outdir=${out}`);
  for (const runtime of [NODE, BUN]) {
    assert.equal(await quietly(out, runtime, "node.js"), WORKERS_OUTPUT);
  }
});

test("the package compiles no WebAssembly until it compresses", async () => {
  const source = `WebAssembly.Module = function () { throw new Error("compiled"); };
    await import("@internode/messaging");
    const { Compressor } = await import("${library}/dist/esm/lib/wire/lz4.js");
    console.log("loaded");
    try { new Compressor().compress(new Uint8Array(999)); } catch (e) { console.log(e.message); }`;
  writeFiles(folder, { "lazy.mjs": source });
  assert.equal(await quietly(folder, NODE, "lazy.mjs"), "loaded\ncompiled\n");
});
