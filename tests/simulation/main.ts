// deno task simulate [--seeds <count>] [--from <first>] [--only <scenario>] [--seed <one>]
//
// Each seed is a short run of up to 3 nodes and 2 clients, in one scenario:
// - `rough`, `damage`: Faults, tiny limits, old versions, no duplex, throwing codecs, hooks that
//   send. Must hold: the budgets.
// - `links`, `processes`, `sessions`: Cut and thin links; frozen, crashed and restarted processes.
//   Must hold: no request waits for its deadline once its fate is known.
// - `name`, `balancer`, `group`: The same, through a name's addresses, a load balancer or a
//   `PeerGroup`. Must hold: the same; only an idempotent verb runs twice.
// - `streams`: Streams, and feeds that share connections, under faults. Must hold: one that ends is
//   whole; a topic misses nothing after `opened`; a feed that is said not to have run has not.
// - `closing`: A graceful close, while the peer is busy, frozen or cut off. Must hold: what was
//   accepted runs.
// - `undisturbed`: A caller thaws, or a group's peers restart in turn. Must hold: no request fails.
// - `overload`: Up to 4 times the capacity of a stage or the thread. Must hold: the node answers
//   nine tenths of its capacity, or more.
// - `healthy`: A node is paused, or its dependency hangs or slows. Must hold: it answers 95% of what
//   it does on the same seed with `shedding: false`.
//
// In all of them a model checks the manual's promises, hints, `mayHaveRun`, `peerUp` and
// `peerDown`. When the faults end, peers must answer within seconds. No permit, socket or timer may
// be left over.

import { parseArgs } from "node:util";
import { enableAssertions } from "../../lib/base/assert.ts";
import { scenarioOf, simulate } from "./simulation.ts";

const { values } = parseArgs({
  args: Deno.args,
  options: {
    seeds: { type: "string", default: "10000" },
    from: { type: "string", default: "1" },
    only: { type: "string" },
    seed: { type: "string" },
  },
});
const first = Number(values.seed ?? values.from);
const count = values.seed === undefined ? Number(values.seeds) : 1;
if (!Number.isInteger(first) || first < 0 || !(count >= 1)) {
  throw new Error("--seeds, --from and --seed take whole numbers");
}

let seed = first;
addEventListener("unhandledrejection", () => console.error(`In seed ${seed}:`));
const broken: Error[] = [];
enableAssertions((error) => broken.push(error));
const seen: Record<string, number> = {};
let [ran, failed] = [0, 0];
for (; seed < first + count; seed++) {
  const scenario = scenarioOf(seed);
  if (scenario !== (values.only ?? scenario)) continue;
  const model = await simulate(seed);
  model.violations.unshift(...broken.splice(0).map(({ stack }) => stack!));
  for (const [what, times] of Object.entries(model.seen)) seen[what] = (seen[what] ?? 0) + times;
  if (values.seed !== undefined) console.log(model.log.join("\n"));
  if (++ran % 1000 === 0) console.log(`${ran} seeds have run`);
  if (model.violations.length === 0) continue;
  console.error(`seed ${seed} (${scenario}): ${model.violations[0]}`);
  failed++;
}
if (ran === 0) throw new Error(`None of these seeds has the scenario ${values.only}`);
console.log(`${ran - failed} of ${ran} seeds passed`, JSON.stringify(seen));
if (failed > 0) {
  console.error("To see all that happened in one: deno task simulate --seed <seed>");
  Deno.exit(1);
}
