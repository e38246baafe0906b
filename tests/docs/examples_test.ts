import assert from "node:assert/strict";
import { times } from "../support/cluster.ts";
import { Child, freePort, pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";

test("the demo shows each kind of request, and exits by itself", async () => {
  const { code, stdout, stderr } = await run(Deno.execPath(), ["task", "demo"], {
    cwd: pathOf("."),
  });
  assert.equal(code, 0, stderr);
  assert.match(
    stdout,
    /urgent .* 2 peers voted\nsmall .* blue.*\nlarge .* 8388608 bytes came back\nfailure .* no key "shape"\ntimeout .* TIMEOUT/,
  );
});

/** Asks until the answer is the expected one. */
async function until(node: Child, command: string, expected: string) {
  for (let tries = 0; await node.ask(command) !== expected; tries++) {
    assert(tries < 600, `"${command}" never gave "${expected}"`);
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
}

test("the key-value store serves with a node killed, and that node catches up when it rejoins", async () => {
  await using stack = new AsyncDisposableStack();
  const ports = times(3, freePort).map(String);
  const start = (i: number) =>
    stack.use(
      Child.deno("docs/examples/kv_store.ts", [ports[i], ...ports.toSpliced(i, 1)], [
        "--allow-net",
      ]),
    );
  const [a, b, c] = times(3, start);
  await Promise.all([a, b, c].map((node) => node.line()));
  assert.equal(await a.ask("put colour dark blue"), "ok");
  assert.deepEqual([await c.ask("get colour"), await c.ask("get shape")], ["dark blue", "(none)"]);

  c.kill();
  await c.process.status;
  assert.deepEqual([await a.ask("put shape røund"), await b.ask("get shape")], ["ok", "røund"]);
  await until(a, "hints", "1 hints");

  const rejoined = start(2);
  assert.equal(await rejoined.line(), "ready with 2 keys from 2 snapshots");
  assert.deepEqual([await rejoined.ask("local colour"), await rejoined.ask("local shape")], [
    "dark blue",
    "røund",
  ]);
  await until(a, "hints", "0 hints");

  // It may dial the replicas, but has no permission to listen.
  const client = stack.use(
    Child.deno("docs/examples/kv_store.ts", ["client", ...ports], [
      `--allow-net=${ports.map((port) => `127.0.0.1:${port}`)}`,
    ]),
  );
  assert.equal(await client.line(), "ready with 0 keys from 0 snapshots");
  assert.deepEqual([await client.ask("get shape"), await client.ask("put size 9")], [
    "røund",
    "ok",
  ]);
  assert.deepEqual([await b.ask("get size"), await client.ask("local size")], ["9", "(none)"]);

  assert.deepEqual([await client.ask("watch size"), await client.line()], [
    "watching",
    "size is now 9",
  ]);
  assert.deepEqual([await a.ask("put size 10"), await client.line()], ["ok", "size is now 10"]);
  await until(rejoined, "local size", "10");

  for (const node of [a, b]) node.kill();
  await Promise.all([a.process.status, b.process.status]);
  assert.equal(await client.ask("any size"), "10");
  // With no quorum the write fails, but the replica that is left has it, and the watch has moved there.
  await rejoined.ask("put size 11");
  assert.equal(await client.line(), "size is now 11");
  assert.match(await rejoined.ask("put colour red"), /^failed: Too many peers failed/);
});
