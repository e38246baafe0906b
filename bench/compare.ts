// deno task bench:compare [--only <scenario>]... [--rows <pattern>] [--rounds <n>]
//                         [--against <commit>] [--save]
//
// Request and reply between two processes on loopback, for this library and its peers. Every round
// measures every row, so that a slow moment of the machine falls on all alike. `--against` adds a
// twin of each of this library's rows, on that commit. `--save` writes the tables and the charts.

import { cpus, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { checkOut } from "./support/contenders.ts";
import { type Scenario, SCENARIOS } from "./support/plan.ts";
import { markdown, type Samples, save } from "./support/report.ts";
import { measure } from "./support/runner.ts";

const { values } = parseArgs({
  args: Deno.args,
  options: {
    only: { type: "string", multiple: true },
    rows: { type: "string", default: "" },
    rounds: { type: "string" },
    against: { type: "string" },
    save: { type: "boolean" },
  },
});
if (values.rounds !== undefined && !/^[1-9]\d*$/.test(values.rounds)) {
  throw new Error("--rounds takes a whole number of 1 or more");
}
const rounds = values.rounds === undefined ? undefined : Number(values.rounds);
const scenarios: Scenario[] = (values.only ?? Object.keys(SCENARIOS)).map((name) => {
  if (Object.hasOwn(SCENARIOS, name)) return SCENARIOS[name as keyof typeof SCENARIOS];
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

const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
const machine = `${cpus().length} cores of ${cpus()[0].model}, ${memory}, ${Deno.build.os}`;
const stolen = watchSteal();
await using against = values.against === undefined ? undefined : await checkOut(values.against);
const options = { rows: new RegExp(values.rows), rounds, against };
const notes = new Set<string>();
const samples: Samples = new Map();
const report = (): string =>
  [
    [`One run on ${machine}, Deno ${Deno.version.deno}.`, ...stolen()].join(" "),
    ...notes,
    markdown(samples),
  ].join("\n\n");

for (const scenario of scenarios) {
  samples.set(scenario, await measure(scenario, options, notes));
  // A run that is cut short keeps what it has measured.
  if (values.save) await save(report(), samples);
}
console.log(report());
