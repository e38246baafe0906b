// deno task fuzz [--inputs <count for each parser>] [--seed <n>]

import { parseArgs } from "node:util";
import { enableAssertions } from "../../lib/base/assert.ts";
import { fuzz } from "./fuzz.ts";
import { TARGETS } from "./targets.ts";

declare const gc: () => void;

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

function liveMiB() {
  gc();
  gc();
  const { heapUsed, external } = Deno.memoryUsage();
  return (heapUsed + external) / 2 ** 20;
}

for (const name of Object.keys(TARGETS)) {
  enableAssertions((error) => {
    console.error(`${name} failed with seed ${seed}:`, error);
    Deno.exit(1);
  });
  const before = liveMiB();
  const { taken, refused } = await fuzz(name, inputs, seed);
  // The engine lets go of some objects only between turns.
  await new Promise((resolve) => setTimeout(resolve));
  const grown = liveMiB() - before;
  console.log(`${name}: ${taken} taken, ${refused} refused, ${grown.toFixed(1)} MiB kept`);
  if (grown > 8) throw new Error(`${name} leaks`);
}
