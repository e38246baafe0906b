import assert from "node:assert/strict";
import { pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";
import { followTutorial } from "./tutorial.ts";

test("the tutorial prints what it shows, from a linked clone", { timeout: 300_000 }, async () => {
  await using stack = new AsyncDisposableStack();
  const folder = await Deno.makeTempDir();
  stack.defer(() => Deno.remove(folder, { recursive: true }));
  await Deno.writeTextFile(`${folder}/deno.json`, "{}\n");
  const { code, stderr } = await run(Deno.execPath(), ["link", pathOf(".")], { cwd: folder });
  assert.equal(code, 0, stderr);
  await followTutorial(folder, [Deno.execPath(), "run", "-q", "-A"]);
});
