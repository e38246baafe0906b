import assert from "node:assert/strict";
import { codeBlocks } from "../support/markdown.ts";
import { pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";

test("the examples of codecs run, with no permission but the network and no eval", async () => {
  const flags = [
    "-q",
    "--allow-net=127.0.0.1",
    "--v8-flags=--disallow-code-generation-from-strings",
  ];
  const printed = [];
  for (const block of codeBlocks("docs/codecs.md")) {
    const options = { cwd: pathOf("."), input: new TextEncoder().encode(block) };
    const { code, stdout, stderr } = await run(Deno.execPath(), ["run", ...flags, "-"], options);
    assert.equal(code, 0, stderr);
    printed.push(stdout);
  }
  assert.deepEqual(printed, [
    "[ 3 ]\n",
    "",
    "granted for 30 s\n",
    "a for 60 s\nb for good\n",
    "1\n2\n",
    "1048576\n",
  ]);
});
