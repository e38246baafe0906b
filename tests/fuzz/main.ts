// deno task fuzz [--inputs <count for each parser>] [--seed <n>]

import { parseArgs } from "node:util";
import { fuzz } from "./fuzz.ts";
import { TARGETS } from "./targets.ts";

const { values } = parseArgs({
  args: Deno.args,
  options: {
    inputs: { type: "string", default: "1000000" },
    seed: { type: "string", default: "1" },
  },
});
const [inputs, seed] = [Number(values.inputs), Number(values.seed)];
if (!(inputs >= 1) || !Number.isInteger(seed)) {
  throw new Error("--inputs and --seed take whole numbers");
}

for (const name of Object.keys(TARGETS)) {
  const { taken, refused } = await fuzz(name, inputs, seed);
  const heapMiB = Math.round(Deno.memoryUsage().heapUsed / 2 ** 20);
  console.log(`${name}: ${taken} taken, ${refused} refused, heap ${heapMiB} MiB`);
}
