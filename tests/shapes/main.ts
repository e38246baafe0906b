// deno task shapes [<pattern>]
//
// Runs the table of handler shapes on a worker thread, which needs real time. Each figure is a ratio
// from one run: an overloaded shape's answers against those of callers that never ask too much, and
// a healthy shape's against those with `shedding: false`. It fails if a ratio is too low.

import { setTimeout as sleep } from "node:timers/promises";
import { MessagingService } from "../../mod.ts";
import { startWorkers } from "../../workers.ts";
import { CAPACITY, HEALTHY, OVERLOADED } from "../support/shapes.ts";
import { Shaped } from "./verbs.ts";

/** How many shapes run side by side. */
const AT_ONCE = 4;

/** Real timers cost a little of each share that the table gives for virtual time. */
const REAL_TIME = 0.9;

type Ask = () => Promise<unknown>;
type Load = (ask: Ask, going: () => boolean) => Promise<unknown>;

function atRate(perSecond: number): Load {
  return async (ask, going) => {
    const calls = [];
    for (const began = performance.now(); going(); await sleep(5)) {
      while (calls.length < (performance.now() - began) * perSecond / 1000) calls.push(ask());
    }
    await Promise.all(calls);
  };
}

/** Enough callers to fill the node, each of which waits for its answer. */
const closedLoop: Load = (ask, going) =>
  Promise.all(Array.from({ length: 45 }, async () => {
    while (going()) await ask();
  }));

/** Counts the answers between `fromMs` and `toMs`. */
async function answers(name: string, load: Load, fromMs: number, toMs: number, shedding = true) {
  await using node = new MessagingService({ hostname: "127.0.0.1", port: 0, shedding });
  await using caller = new MessagingService();
  await node.listen();
  const url = new URL("./worker.ts", import.meta.url);
  const workers = await startWorkers(node, url, { threads: 1, concurrency: 10_000 });
  const began = performance.now();
  const elapsedMs = () => performance.now() - began;
  let count = 0;
  const onAnswer = () => elapsedMs() >= fromMs && elapsedMs() < toMs && count++;
  const ask = () => caller.request(Shaped, name, node.address).then(onAnswer, () => {});
  await load(ask, () => elapsedMs() < toMs);
  await workers.close({ graceful: false });
  return count;
}

function report(name: string, ratios: number[], least: number) {
  const good = ratios.every((ratio) => ratio >= least);
  console.log(
    `${good ? "ok    " : "FAILED"} ${ratios.map((r) => r.toFixed(2)).join(" ")}  ${name}`,
  );
  if (!good) Deno.exitCode = 1;
}

async function checkOverloaded(name: string) {
  const loads = [closedLoop, atRate(1.5 * CAPACITY), atRate(6 * CAPACITY)];
  const [capacity, ...counts] = await Promise.all(
    loads.map((load) => answers(name, load, 11_000, 15_000)),
  );
  report(name, counts.map((count) => count / capacity), REAL_TIME * OVERLOADED[name].share);
}

async function checkHealthy(name: string) {
  const [withIt, without] = await Promise.all(
    [true, false].map((shedding) => answers(name, atRate(300), 0, 7000, shedding)),
  );
  report(name, [withIt / without], 0.95);
}

const only = new RegExp(Deno.args[0] ?? "");
const names = Object.keys({ ...OVERLOADED, ...HEALTHY }).filter((name) => only.test(name));
if (names.length === 0) throw new Error(`No shape matches ${only}`);
await Promise.all(Array.from({ length: AT_ONCE }, async () => {
  for (let name; (name = names.shift()) !== undefined;) {
    await (name in OVERLOADED ? checkOverloaded(name) : checkHealthy(name));
  }
}));
