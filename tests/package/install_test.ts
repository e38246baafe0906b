// The ways to install the package, each in a project outside the checkout.

import assert from "node:assert/strict";
import { readdirSync, readFileSync, statSync } from "node:fs";
import config from "../../deno.json" with { type: "json" };
import { freshClone, pack } from "../runtimes/app.ts";
import { must, PNPM, TSC } from "../runtimes/tools.ts";
import { codeBlocks } from "../support/markdown.ts";
import { pathOf } from "../support/process.ts";
import { test } from "../support/test.ts";
import { WORKERS_OUTPUT, writeWorkersExample } from "../workers/example.ts";
import { program } from "./programs.ts";
import { assertExchanges, BUN, DENO, NODE, project, quietly, SLOW, writeFiles } from "./support.ts";

const clone = await freshClone();
const { tarball, log } = await pack(clone);

const newApp = () => project({ "package.json": "{}", "main.mjs": program("esm") });
const app = newApp();
await quietly(app, "npm", "install", tarball);

/** The text of each file under a folder, by its path. */
function filesIn(folder: string): Map<string, string> {
  return new Map(
    readdirSync(folder, { recursive: true, encoding: "utf8" })
      .filter((file) => statSync(`${folder}/${file}`).isFile())
      .map((file) => [file, readFileSync(`${folder}/${file}`, "utf8")]),
  );
}

const installedIn = (folder: string) => filesIn(`${folder}/node_modules/${config.name}`);

test("npm pack warns of nothing, and changes nothing in a clone", async () => {
  assert.doesNotMatch(log, /warn|could not|ignored/i);
  assert.equal((await must(clone, "git", "status", "--porcelain")).stdout, "");
});

test("npm installs the tarball, with the command internode", async () => {
  await assertExchanges(app, NODE, "main.mjs");
  for (const [command, ...args] of [["npx", "--no", "--"], [BUN, "x", "--no-install", "--bun"]]) {
    assert.equal(
      await quietly(app, command, ...args, "internode", "--version"),
      `${config.version}\n`,
    );
  }
});

test("a user gets two dependencies, no install script, and no path of this machine", () => {
  const { packages } = JSON.parse(Deno.readTextFileSync(`${app}/package-lock.json`));
  const names = [config.name, "@opentelemetry/api", "js-xxhash"];
  assert.deepEqual(Object.keys(packages), ["", ...names.map((name) => `node_modules/${name}`)]);
  assert.doesNotMatch(JSON.stringify(packages), /hasInstallScript/);
  for (const [file, text] of installedIn(app)) {
    assert.match(file, /^(LICENSE|README\.md|package\.json|cli\.js|dist\/.*\.(js|d\.ts|json))$/);
    assert(!text.includes(clone) && !text.includes("sourceMappingURL"), file);
  }
});

test("the README's installed size is right to within a fifth", () => {
  const stated = /takes ([\d.]+) MB/.exec(Deno.readTextFileSync(pathOf("README.md")))![1];
  const megabytes = [...filesIn(`${app}/node_modules`).values()].join("").length / 1e6;
  assert(Math.abs(megabytes / Number(stated) - 1) < 0.2, `it takes ${megabytes} MB`);
});

test("npm installs the same files from a git URL", SLOW, async () => {
  const folder = newApp();
  const { stderr } = await must(folder, "npm", "install", `git+file://${clone}`);
  // npm prints these two warnings for every git dependency that has a build script.
  assert.doesNotMatch(stderr, /warn(?! skipping integrity check| install-scripts)/i);
  const [fromGit, fromTarball] = [folder, app].map(installedIn).map((files) => ({
    ...Object.fromEntries(files),
    "package.json": { ...JSON.parse(files.get("package.json")!), scripts: undefined },
  }));
  assert.deepEqual(fromGit, fromTarball);
  await assertExchanges(folder, NODE, "main.mjs");
});

for (const [name, manager, runtime] of [["pnpm", PNPM, NODE], ["Bun", BUN, BUN]]) {
  test(`${name} adds the tarball`, SLOW, async () => {
    const folder = newApp();
    await quietly(folder, manager, "add", tarball);
    await assertExchanges(folder, runtime, "main.mjs");
  });
}

test("a project fresh from npm init and tsc --init compiles and runs", SLOW, async () => {
  const folder = project({ "main.ts": program("esm") });
  await must(folder, "npm", "init", "--yes");
  await must(folder, "npm", "install", tarball);
  await must(folder, TSC, "--init");
  // The defaults of tsc refuse every `import` in a CommonJS project.
  await must(folder, TSC, "--verbatimModuleSyntax", "false");
  assert.match(Deno.readTextFileSync(`${folder}/main.js`), /require\("@internode/);
  await assertExchanges(folder, NODE, "main.js");
  await must(folder, TSC, "--verbatimModuleSyntax", "false", "--module", "node16", "--noEmit");
});

/** The README's example, LZ4 and workers each run with the permissions that the manual names. */
async function assertRunsOnDeno(folder: string) {
  writeFiles(folder, { "readme.ts": codeBlocks("README.md")[0], "lz4.ts": program("esm") });
  const run = ["run", "--no-prompt", "--allow-net"];
  assert.equal(await quietly(folder, DENO, ...run, "--check", "readme.ts"), "blue\n");
  await assertExchanges(folder, DENO, ...run, "--quiet", "lz4.ts");
  await writeWorkersExample(folder, "ts");
  assert.equal(await quietly(folder, DENO, ...run, "--allow-read", "node.ts"), WORKERS_OUTPUT);
}

test("Deno runs the tarball with --allow-net alone", SLOW, async () => {
  const folder = project({ "package.json": '{ "type": "module" }' });
  await must(folder, "npm", "install", tarball);
  await assertRunsOnDeno(folder);
});

test("deno link adds a clone, and none of the packages of its tests", SLOW, async () => {
  const folder = project({ "deno.json": "{}" });
  await quietly(folder, DENO, "link", await freshClone());
  await assertRunsOnDeno(folder);
  const lock = Deno.readTextFileSync(`${folder}/deno.lock`);
  const locked = new Set(Array.from(lock.matchAll(/"npm:(@?[^@]+)@/g), ([, name]) => name));
  locked.delete(config.name);
  assert.deepEqual(locked, new Set(Object.keys(config.imports)));

  const bundle = project({});
  await must(folder, DENO, "bundle", "--output", `${bundle}/main.js`, "lz4.ts");
  await assertExchanges(bundle, DENO, "run", "--no-prompt", "--allow-net", "main.js");
});
