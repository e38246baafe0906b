// A node of the soak: `node.ts <own port> <other ports>`. It keeps requests in flight to the others,
// and answers the lines "report" and "stop" with its counts.

import { Buffer } from "node:buffer";
import { enableAssertions } from "../../lib/base/assert.ts";
import { Echo, MiB, randomBytes, TestNode, times, Urgent } from "../support/cluster.ts";
import { linesOf } from "../support/process.ts";

declare const gc: () => void;

const TIMEOUT_MS = 1500;
const [port, ...others] = Deno.args.map(Number);
// The soak fails as soon as it asks a node that has exited for its report.
enableAssertions((error) => {
  console.error(`The node on port ${port} failed:`, error);
  Deno.exit(1);
});
const node = new TestNode({
  port,
  framing: port % 2 ? "lz4" : "crc",
  timeouts: { probeAfterMs: 500, probeMs: 1000, backoffMaxMs: 300 },
});
await node.listen();

const data = randomBytes(2 * MiB);
const outcomes: Record<string, number> = {};
let [started, running] = [0, true];

async function request(to: string, n: number): Promise<string> {
  const options = { timeoutMs: TIMEOUT_MS };
  if (n % 10 === 0) {
    return await node.request(Urgent, `${n}`, to, options) === `${n}` ? "OK" : "WRONG";
  }
  const payload = data.subarray(n % 1000, n % 1000 + (n % 501 === 0 ? MiB : n % 3000));
  return Buffer.compare(await node.request(Echo, payload, to, options), payload) === 0
    ? "OK"
    : "WRONG";
}

const workers = others.flatMap((other) =>
  times(32, async () => {
    while (running) {
      const outcome = await request(`127.0.0.1:${other}`, started++).catch((error) => error.reason);
      outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
      if (outcome !== "OK") await new Promise((resolve) => setTimeout(resolve, 10));
    }
  })
);

console.log("ready");
for await (const line of linesOf(Deno.stdin.readable)) {
  if (line === "stop") {
    running = false;
    await Promise.all(workers);
  }
  gc();
  gc();
  const { heapUsed, external } = Deno.memoryUsage();
  console.log(
    JSON.stringify({
      started,
      outcomes,
      liveMiB: (heapUsed + external) / MiB,
      metrics: node.metrics(),
    }),
  );
}
Deno.exit();
