// deno task soak [cycles]
//
// Three processes under load, on real sockets. In each cycle of about 12 s one is killed and started
// again, and another is paused for longer than the timeout of any request.

import assert from "node:assert/strict";
import type { Metrics } from "../../mod.ts";
import { sum, times } from "../support/cluster.ts";
import { Child, freePort } from "../support/process.ts";

interface Report {
  started: number;
  outcomes: Record<string, number>;
  liveMiB: number;
  metrics: Metrics;
}

const cycles = Number(Deno.args[0] ?? 10);
if (!(cycles >= 2 && cycles <= 1000)) throw new Error("The count of cycles must be from 2 to 1000");
const ports = times(3, freePort).map(String);
const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const ask = async (node: Child, line: string): Promise<Report> => JSON.parse(await node.ask(line));

await using stack = new AsyncDisposableStack();
async function start(index: number) {
  const node = stack.use(
    Child.deno("tests/soak/node.ts", [ports[index], ...ports.toSpliced(index, 1)], [
      "-A",
      "--v8-flags=--expose-gc",
    ]),
  );
  await node.line();
  return node;
}

const nodes = await Promise.all(times(3, start));
const history: Report[][] = [];
for (let cycle = 1; cycle <= cycles; cycle++) {
  await pause(2000);
  // A node that has broken an invariant has exited, and the kill must not hide that.
  await ask(nodes[1], "report");
  nodes[1].kill();
  nodes[2].kill("SIGSTOP");
  await pause(2000);
  nodes[1] = await start(1);
  await pause(2500);
  nodes[2].kill("SIGCONT");
  await pause(4000);

  // By now every node is served again, and nothing fails.
  const before = await Promise.all(nodes.map((node) => ask(node, "report")));
  await pause(1000);
  const after = await Promise.all(nodes.map((node) => ask(node, "report")));
  after.forEach(({ outcomes }, i) => {
    assert(outcomes.OK > before[i].outcomes.OK, `node ${i} is stuck`);
    assert.deepEqual(
      { ...outcomes, OK: 0 },
      { ...before[i].outcomes, OK: 0 },
      `node ${i} still fails`,
    );
  });
  history.push(after);
  console.log(
    `cycle ${cycle}: live memory ${after.map(({ liveMiB }) => liveMiB.toFixed(1)).join(", ")} MiB`,
  );
}

await Promise.all(nodes.map((node) => ask(node, "stop")));
await pause(2000);
for (const [i, node] of nodes.entries()) {
  const { started, outcomes, liveMiB, metrics } = await ask(node, "report");
  console.log(
    `node ${i}: ${started} requests, ${JSON.stringify(outcomes)}, ${liveMiB.toFixed(1)} MiB`,
  );
  assert.equal(sum(Object.values(outcomes)), started);
  assert.deepEqual(
    Object.keys(outcomes).filter((name) =>
      !["OK", "TIMEOUT", "CLOSED", "OVERLOADED"].includes(name)
    ),
    [],
  );
  assert.equal(
    metrics.pendingCallbacks +
      sum([...metrics.inbound, ...metrics.outbound].map((row) => row.usingBytes)),
    0,
  );
  // The pools may still be filling after the first cycle.
  assert(liveMiB < history[0][i].liveMiB + 15, `the memory of node ${i} has grown`);
}
console.log("The soak passed.");
