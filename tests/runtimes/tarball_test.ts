// The tarball as a user of Node or Bun gets it, with no shim and no build step.

import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import ts from "typescript";
import config from "../../deno.json" with { type: "json" };
import { followTutorial } from "../docs/tutorial.ts";
import { live } from "../support/cluster.ts";
import { codeBlocks } from "../support/markdown.ts";
import { run } from "../support/process.ts";
import { test } from "../support/test.ts";
import { WORKERS_OUTPUT, writeWorkersExample } from "../workers/example.ts";
import { ENTRIES, installApp } from "./app.ts";
import { must, RUNTIMES, TSC } from "./tools.ts";

const { folder, library } = await installApp("@types/node@22");

for (const [name, path] of Object.entries(RUNTIMES)) {
  test(`every entry point loads on ${name}, silently, with the names that Deno has`, async () => {
    for (const entry of ENTRIES) {
      const source = `console.log(Object.keys(await import("${entry}")).sort().join())`;
      await Deno.writeTextFile(`${folder}/entry.js`, source);
      const stdout = `${Object.keys(await import(entry)).sort()}\n`;
      assert.deepEqual(await must(folder, path, "entry.js"), { stdout, stderr: "" }, entry);
    }
  });

  test(`the README's example runs as it stands on ${name}`, async () => {
    await Deno.writeTextFile(`${folder}/main.mjs`, codeBlocks("README.md")[0]);
    assert.deepEqual(await must(folder, path, "main.mjs"), { stdout: "blue\n", stderr: "" });
  });

  test(`the tutorial prints what it shows on ${name}`, { timeout: 300_000 }, async () => {
    await followTutorial(folder, [path]);
  });

  test(`a simulated cluster runs on ${name}`, async () => {
    await Deno.writeTextFile(
      `${folder}/simulated.js`,
      `import { MessagingService, Verb } from "${config.name}";
      import { MemoryNetwork } from "${config.name}/testing";
      const network = new MemoryNetwork();
      await network.clock.run(async () => {
        const nodes = ["127.0.1.1", "127.0.1.2"].map((ip) => new MessagingService(network.host(ip)));
        for (const node of nodes) await node.listen();
        await nodes[0].request(Verb.ECHO_REQ, undefined, nodes[1].address);
        for (const node of nodes) await node.shutdown();
        console.log("done");
      });`,
    );
    assert.deepEqual(await must(folder, path, "simulated.js"), { stdout: "done\n", stderr: "" });
  });

  test(`the manual's workers run on ${name}, and let the process end`, async () => {
    await writeWorkersExample(folder, "js");
    assert.deepEqual(await must(folder, path, "node.js"), { stdout: WORKERS_OUTPUT, stderr: "" });
  });

  live(`the manual's command line runs on ${name}`, async (cluster) => {
    const args = [`node_modules/${config.name}/cli.js`, "ping", (await cluster.node()).address];
    const { code, stdout, stderr } = await run(path, args, { cwd: folder });
    assert.deepEqual([code, stderr], [0, ""]);
    assert.match(stdout, /urgent/i);
    const usage = name === "Bun" ? /Usage: bunx --bun internode </ : /Usage: npx internode </;
    assert.match((await must(folder, path, args[0], "--help")).stdout, usage);
  });
}

test("the types pass tsc --strict, with Node's types or with the DOM's", async () => {
  const source = ENTRIES.map((entry) => `import "${entry}";\n`).join("");
  await Deno.writeTextFile(`${folder}/entries.ts`, source);
  await Deno.writeTextFile(`${folder}/readme.ts`, codeBlocks("README.md")[0]);
  for (const [lib, types] of [[["esnext"], ["node"]], [["esnext", "dom"], []]]) {
    const compilerOptions = { strict: true, noEmit: true, module: "nodenext", lib, types };
    const project = { compilerOptions, files: ["entries.ts", "readme.ts"] };
    await Deno.writeTextFile(`${folder}/tsconfig.json`, JSON.stringify(project));
    await must(folder, TSC, "--project", ".");
  }
});

test('the types of every entry point resolve under "module": "commonjs"', async () => {
  const libraries = ENTRIES.filter((entry) => !entry.endsWith("/cli"));
  const source = libraries.map((entry, i) => `export * as part${i} from "${entry}";\n`).join("");
  await Deno.writeTextFile(`${folder}/required.ts`, source);
  // TypeScript 5 infers this resolution from that module, and the newest tsc no longer has it.
  const program = ts.createProgram([`${folder}/required.ts`], {
    module: ts.ModuleKind.CommonJS,
    moduleResolution: ts.ModuleResolutionKind.Node10,
    ignoreDeprecations: "6.0",
    target: ts.ScriptTarget.ES2022,
    types: [],
    strict: true,
    noEmit: true,
  });
  assert.deepEqual(ts.getPreEmitDiagnostics(program).map(({ messageText }) => messageText), []);
});

test("the library uses nothing that Node 22 lacks, even on paths that no test takes", () => {
  const lacking =
    /\bDeno\.\w|\bPromise\.try\b|\.(to|from|setFrom)(Hex|Base64)\(|^\s*(await )?using \w|DisposableStack|\bError\.isError|\bRegExp\.escape|\bFloat16|\bURLPattern|\bTemporal\.|\.getOrInsert/m;
  for (const file of readdirSync(library, { recursive: true, encoding: "utf8" })) {
    if (!file.endsWith(".js") || /(^|\/)deno_/.test(file)) continue;
    const code = Deno.readTextFileSync(`${library}/${file}`).replace(/\/\*[^]*?\*\/|\/\/.*/g, "");
    assert.equal(lacking.exec(code)?.[0], undefined, `${file}; see docs/installing.md`);
  }
});
