// deno task simulate [--seeds <count>] [--from <first>] [--only <scenario>] [--seed <one>]

import { parseArgs } from "node:util";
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
const seen: Record<string, number> = {};
let [ran, failed] = [0, 0];
for (; seed < first + count; seed++) {
  const scenario = scenarioOf(seed);
  if (scenario !== (values.only ?? scenario)) continue;
  const model = await simulate(seed);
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
