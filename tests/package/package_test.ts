// The library as a user gets it before it is on JSR. Both tests work outside the checkout.

import assert from "node:assert/strict";
import { codeBlocks } from "../support/markdown.ts";
import { pathOf, ROOT, run } from "../support/process.ts";
import { test } from "../support/test.ts";
import { WORKERS_OUTPUT, writeWorkersExample } from "../workers/example.ts";

async function must(cwd: string, command: string, ...args: string[]): Promise<string> {
  const { code, stdout, stderr } = await run(command === "deno" ? Deno.execPath() : command, args, {
    cwd,
  });
  assert.equal(code, 0, `${command} ${args.join(" ")}\n${stderr}`);
  return stdout;
}

/** Runs the README's example with LZ4 framing, and with a value that is long enough to compress. */
function installed(how: string, install: (folder: string, app: string) => Promise<unknown>) {
  test(
    `the README's example runs from ${how}, with --allow-net alone, and so do workers`,
    { timeout: 900_000 },
    async () => {
      const folder = await Deno.makeTempDir();
      const app = `${folder}/app`;
      try {
        await Deno.mkdir(app);
        await install(folder, app);
        const example = codeBlocks("README.md")[0].replaceAll(
          "new MessagingService({",
          'new MessagingService({ framing: "lz4",',
        ).replace('"blue"', '"blue".repeat(1000)');
        assert(example.includes("lz4"));
        await Deno.writeTextFile(`${app}/main.ts`, example);
        assert.equal(
          await must(app, "deno", "run", "--check", "--no-prompt", "--allow-net", "main.ts"),
          `${"blue".repeat(1000)}\n`,
        );
        await writeWorkersExample(app, "ts");
        const flags = ["--no-prompt", "--allow-net", "--allow-read"];
        assert.equal(await must(app, "deno", "run", ...flags, "node.ts"), WORKERS_OUTPUT);
      } finally {
        await Deno.remove(folder, { recursive: true });
      }
    },
  );
}

installed("the tarball of deno pack", async (folder, app) => {
  await must(pathOf("."), "deno", "pack", "--allow-dirty", "--output", `${folder}/package.tgz`);
  await Deno.writeTextFile(`${app}/package.json`, '{ "type": "module" }');
  await must(app, "npm", "install", "../package.tgz");
});

installed("a clone added with deno link", async (folder, app) => {
  await must(folder, "git", "clone", ROOT.href, "messaging");
  await Deno.writeTextFile(`${app}/deno.json`, "{}");
  await must(app, "deno", "link", "../messaging");
});
