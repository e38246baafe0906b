// deno task bench:compare [--rounds <n>] [--only <scenario>]... [--rows <pattern>] [--save]
//
// Request and reply between two processes on loopback, for this library and its peers. Every round
// measures every row, so that a slow moment of the machine falls on all alike. `--save` writes the
// tables and the chart into docs/.

import { cpus, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { pathOf, run } from "../tests/support/process.ts";
import type { Measure } from "./support/contenders.ts";
import { CONTENDERS, type Scenario, SCENARIOS } from "./support/plan.ts";
import { chart, markdown, type Samples } from "./support/report.ts";

/** V8 compiles on the cores that the load is using, so it takes seconds to finish. */
const WARM_UP_MS = 6000;
/** A process has been idle for seconds when its turn comes, and takes a moment to get up to speed. */
const LEAD_IN_MS = 400;

const { values: { rounds, only = Object.keys(SCENARIOS), rows: pattern, save } } = parseArgs({
  args: Deno.args,
  options: {
    rounds: { type: "string", default: "9" },
    rows: { type: "string", default: "" },
    only: { type: "string", multiple: true },
    save: { type: "boolean" },
  },
});
if (!(Number(rounds) >= 1)) throw new Error("--rounds takes a number of 1 or more");
const scenarios: Scenario[] = only.map((name) => {
  if (name in SCENARIOS) return SCENARIOS[name as keyof typeof SCENARIOS];
  throw new Error(`--only takes one of ${Object.keys(SCENARIOS).join(", ")}`);
});

/** On a virtual machine, the time that the host gave to others shows how far to trust a run. */
function watchSteal(): () => string[] {
  if (Deno.build.os !== "linux") return () => [];
  const read = () => Deno.readTextFileSync("/proc/stat").split(/\s+/, 9).slice(1).map(Number);
  const before = read();
  return () => {
    const ticks = read().map((count, column) => count - before[column]);
    const share = ticks[7] / ticks.reduce((sum, count) => sum + count);
    return [`The host withheld ${Math.round(100 * share)}% of the processors' time.`];
  };
}

const skipped = new Set<string>();

/** Each row's figure in each round. Its processes run only while the scenario does. */
async function measureAll(scenario: Scenario): Promise<Map<string, number[]>> {
  await using stack = new AsyncDisposableStack();
  const { title, pairs = 1, durationMs } = scenario;
  const wanted = Object.entries(scenario.rows).filter(([row]) => new RegExp(pattern).test(row));
  const running = new Map<string, Measure[]>();
  for (const name of new Set(wanted.map(([, [name]]) => name))) {
    try {
      const started = [];
      while (started.length < pairs) started.push(await CONTENDERS[name](stack));
      running.set(name, started);
    } catch (error) {
      skipped.add(`${name} was skipped: ${(error as Error).message}.`);
    }
  }
  const rows = wanted.filter(([, [name]]) => running.has(name));
  const figures = new Map(rows.map(([row]) => [row, [] as number[]]));
  for (let round = -pairs; round < Number(rounds); round++) {
    console.error(`${title}: ${round < 0 ? "warm-up" : `round ${round + 1}`}`);
    for (const [row, [name, load]] of rows) {
      const measure = running.get(name)!.at(round % pairs)!;
      await measure({
        ...load,
        durationMs: round < 0 ? (scenario.warmUpMs ?? WARM_UP_MS) : LEAD_IN_MS,
      });
      if (round < 0) continue;
      figures.get(row)!.push(scenario.figure(await measure({ ...load, durationMs })));
    }
  }
  return figures;
}

const samples: Samples = new Map();
const stolen = watchSteal();
for (const scenario of scenarios) samples.set(scenario, await measureAll(scenario));

const machine = `${cpus().length} cores of ${cpus()[0].model}, ${
  Math.round(totalmem() / 2 ** 30)
} GiB, ${Deno.build.os}`;
const report = [
  `Medians of ${rounds} rounds on ${machine}, Deno ${Deno.version.deno}.`,
  ...stolen(),
  ...skipped,
  markdown(samples),
].join("\n\n");
console.log(report);
if (save) {
  const [page, image] = [pathOf("docs/performance.md"), pathOf("docs/performance.svg")];
  const text = await Deno.readTextFile(page);
  await Deno.writeTextFile(
    page,
    text.replace(/(?<=<!-- results -->\n)[^]*(?=<!-- end of results -->)/, () => `\n${report}\n\n`),
  );
  await Deno.writeTextFile(image, chart(samples));
  await run(Deno.execPath(), ["fmt", page, image]);
}
