import assert from "node:assert/strict";
import { Identity } from "../support/certificates.ts";
import { Child } from "../support/process.ts";
import { test } from "../support/test.ts";
import { portTests } from "./port.ts";
import { RUNTIMES } from "./tools.ts";

const library = await portTests();
const NAMES = ["Deno", ...Object.keys(RUNTIMES)];

test("a member on each runtime joins under mutual TLS, and one is killed and taken back", {
  timeout: 180_000,
}, async () => {
  await using stack = new AsyncDisposableStack();
  const ca = new Identity("cluster CA");
  const start = async (name: string, settings: object) => {
    const argument = JSON.stringify({ tls: ca.issue(), meta: name, ...settings });
    const child = stack.use(
      name === "Deno"
        ? Child.deno("tests/runtimes/member.ts", [argument], ["--allow-net"])
        : new Child(RUNTIMES[name as keyof typeof RUNTIMES], [
          `${library}/tests/runtimes/member.js`,
          argument,
        ]),
    );
    return { name, child, address: await child.line() };
  };
  const nodes = [await start(NAMES[0], { seeds: [] })];
  const seeds = [nodes[0].address];
  nodes.push(...await Promise.all(NAMES.slice(1).map((name) => start(name, { seeds }))));
  const askAll = (line: string) =>
    Promise.all(nodes.map(async ({ child }) => JSON.parse(await child.ask(line))));
  const agree = async () => {
    const names = nodes.map(({ name }) => name).sort();
    assert.deepEqual(await askAll(`members ${nodes.length}`), nodes.map(() => names));
    const owners = await askAll("owners");
    assert.deepEqual(owners, nodes.map(() => owners[0]));
    assert(new Set(owners[0]).size > 1);
  };
  await agree();

  const tls = { ...new Identity("another CA").issue(), ca: ca.cert };
  const [outsider, failed] = await Promise.all([
    start("Bun", { seeds, tls }),
    nodes[0].child.ask(`flood ${nodes[1].address}`),
  ]);
  assert.match(outsider.address, /Cannot join the cluster/);
  assert(Number(failed) > 100, `only ${failed} calls failed, so there was no overload`);
  assert.deepEqual(await askAll("lost"), nodes.map(() => []));
  await agree();

  const [killed, began] = [nodes.pop()!, performance.now()];
  killed.child.kill("SIGKILL");
  await agree();
  assert(performance.now() - began < 15_000);
  nodes.push(await start(killed.name, { seeds, port: Number(killed.address.split(":")[1]) }));
  await agree();
  assert.deepEqual(
    await askAll("lost"),
    nodes.map(({ name }) => name === killed.name ? [] : [killed.name]),
  );
});
