// The tests of docs/examples, for any runtime. Each runs an example unchanged, as its reader would.

import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { Message, MessagingService, Verb } from "../../mod.ts";
import { times } from "../support/cluster.ts";
import { Child, freePort, pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";

/** The command line that runs an example. `permission` is the flag that the example needs on Deno. */
export type CommandOf = (file: string, permission: string) => string[];

async function outputOf([command, ...args]: string[], input = "") {
  const options = { cwd: pathOf("."), input: new TextEncoder().encode(input) };
  const { code, stdout, stderr } = await run(command, args, options);
  assert.equal(code, 0, stderr);
  return stdout;
}

/** Asks until the answer is the expected one. */
async function until(node: Child, command: string, expected: string) {
  for (let tries = 0; await node.ask(command) !== expected; tries++) {
    assert(tries < 600, `"${command}" never gave "${expected}"`);
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
}

/** The store serves with a node killed, and that node catches up when it rejoins. */
async function checkStore(commandOf: CommandOf) {
  const launch = (args: string[], permission: string) => {
    const [command, ...flags] = commandOf("kv_store.ts", permission);
    return new Child(command, [...flags, ...args]);
  };
  await using stack = new AsyncDisposableStack();
  const ports = times(3, freePort).map(String);
  const start = (i: number) =>
    stack.use(launch([ports[i], ...ports.toSpliced(i, 1)], "--allow-net"));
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

  // On Deno, the client may dial the replicas, but has no permission to listen.
  const client = stack.use(
    launch(["client", ...ports], `--allow-net=${ports.map((port) => `127.0.0.1:${port}`)}`),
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

  // The end of its input ends the program, even while it watches a key.
  const command = [...commandOf("kv_store.ts", "--allow-net"), "client", ...ports];
  assert.match(await outputOf(command, "watch size\nany colour\n"), /^red$/m);
}

async function checkDemo(commandOf: CommandOf) {
  assert.match(
    await outputOf(commandOf("demo.ts", "")),
    /urgent .* 2 peers voted\nsmall .* blue.*\nlarge .* 8388608 bytes came back\nfailure .* no key "shape"\ntimeout .* TIMEOUT/,
  );
}

/** A node of this library plays Cassandra here. tests/interop runs the example against the real one. */
async function checkInspection(commandOf: CommandOf) {
  const schema = "00000000-0000-3000-8000-000000000000";
  await using node = new MessagingService({ port: 0 });
  node.handle(Verb.SCHEMA_VERSION_REQ, () => schema);
  node.handle(Verb.GOSSIP_DIGEST_SYN, (_, { from }) => {
    const state = { generation: 1, heartbeat: 1, values: { DC: { value: "north", version: 1 } } };
    const ack = { digests: [], states: new Map([[node.address, state]]) };
    node.send(Message.out(Verb.GOSSIP_DIGEST_ACK, ack), from);
  });
  await node.listen();
  const output = await outputOf([
    ...commandOf("inspect_cassandra.ts", "--allow-net"),
    node.address,
  ]);
  assert.match(output, new RegExp(`${schema}[^]*DC "north"`));
}

async function checkUpgrade(commandOf: CommandOf) {
  const output = await outputOf(commandOf("rolling_upgrade.ts", "--allow-net"));
  assert.equal(output, "a for 60 s\nb for good\n");
}

const CHECKS: Record<string, (commandOf: CommandOf) => Promise<void>> = {
  "demo.ts": checkDemo,
  "inspect_cassandra.ts": checkInspection,
  "kv_store.ts": checkStore,
  "rolling_upgrade.ts": checkUpgrade,
};

/** Defines a test for each program in docs/examples. */
export function defineExampleTests(runtime: string, commandOf: CommandOf) {
  for (const file of readdirSync(pathOf("docs/examples")).filter((name) => name.endsWith(".ts"))) {
    test(`the example ${file} works on ${runtime}`, () => {
      assert(file in CHECKS, "each example needs a check in tests/docs/examples.ts");
      return CHECKS[file](commandOf);
    });
  }
}
