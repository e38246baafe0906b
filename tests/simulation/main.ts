// deno task simulate [--seeds <count>] [--from <first>] [--seed <one>]

import { parseArgs } from "node:util";
import { simulate } from "./simulation.ts";

const { values } = parseArgs({
  args: Deno.args,
  options: {
    seeds: { type: "string", default: "10000" },
    from: { type: "string", default: "1" },
    seed: { type: "string" },
  },
});
const first = Number(values.seed ?? values.from);
const count = values.seed === undefined ? Number(values.seeds) : 1;
if (!Number.isInteger(first) || !(count >= 1)) {
  throw new Error("--seeds, --from and --seed take whole numbers");
}

let seed = first;
addEventListener(
  "unhandledrejection",
  () => console.error(`Replay it with: deno task simulate --seed ${seed}`),
);
const outcomes: Record<string, number> = {};
for (; seed < first + count; seed++) {
  const { sent } = await simulate(seed);
  for (const { outcomes: [outcome = "one-way"] } of sent) {
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
  }
  if (seed % 500 === 0) console.log(`seed ${seed}`);
}
console.log(`${count} seeds passed`, outcomes);
