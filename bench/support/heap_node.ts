// A node with the default options whose handlers are stuck, for bench/memory.ts, on any runtime.
// It prints its address, and answers MEMORY with its peak resident size and what it holds.

import process from "node:process";
import { defineVerb, json, MessagingService, none } from "../../mod.ts";
import { internalsOf } from "../../lib/service/internals.ts";

const Stuck = defineVerb({ id: 1000, name: "STUCK", request: json(), timeoutMs: 600_000 });
const Memory = defineVerb({
  id: 1001,
  name: "MEMORY",
  request: none,
  response: json(),
  priority: "urgent",
});

const node = new MessagingService({ hostname: "127.0.0.1", port: 0 });
const kept: unknown[] = [];
let peak = 0;
const sample = (): number => peak = Math.max(peak, process.memoryUsage.rss());
setInterval(sample, 10);
node.handle(Stuck, (records) => new Promise(() => kept.push(records)));
node.handle(Memory, () => ({
  peak: sample(),
  permits: node.metrics().inbound.reduce((sum, { usingBytes }) => sum + usingBytes, 0),
  heap: internalsOf(node).inbound.dispatcher.heap.heapBytes,
}));
await node.listen();
console.log(node.address);
process.stdin.on("end", () => process.exit()).resume();
