// Turns the results into tables, and writes them into the manual.

import { pathOf, run } from "../../tests/support/process.ts";
import { CAPACITY } from "../peers/overload.ts";
import { barChart, type Figure, format, loadChart } from "./charts.ts";
import { percentile, type Result } from "./load.ts";
import { HEADLINES, isOurs, OURS, type Scenario, SCENARIOS, TLS_SOCKET } from "./plan.ts";

/** Each round's result, by scenario and row. */
export type Samples = Map<Scenario, Map<string, Result[]>>;

const median = (values: number[]): number => percentile(values, 50);

function figureOf(scenario: Scenario, name: string, results: Result[]): Figure {
  const [low, median, high] = [25, 50, 75].map((p) => percentile(results.map(scenario.figure), p));
  return { name, low, median, high };
}

/** A scenario's rows, best first. */
function ranked(scenario: Scenario, rows: Map<string, Result[]>): Figure[] {
  return Array.from(rows, ([name, results]) => figureOf(scenario, name, results))
    .sort((a, b) => scenario.lowerIsBetter ? a.median - b.median : b.median - a.median);
}

function table(rows: string[][]): string {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const lines = [rows[0], widths.map((width) => "-".repeat(width)), ...rows.slice(1)];
  return lines.map((row) =>
    `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`
  ).join("\n");
}

/** The median of the ratios between two rows within each round. */
function ratioOf({ figure }: Scenario, results: Result[], base: Result[]): number {
  return median(results.map((result, round) => figure(result) / figure(base[round])));
}

/** A ratio is to this library on the row's runtime, or else to the scenario's first row. */
function ranking(scenario: Scenario, rows: Map<string, Result[]>): string {
  const { unit, showsProcessor } = scenario;
  const cells = ranked(scenario, rows).map(({ name, low, median: middle, high }) => {
    const results = rows.get(name)!;
    const base = rows.get(`${OURS} ${/\(\w+\)/.exec(name)?.[0]}`) ?? rows.values().next().value!;
    const micros = median(results.map(({ processorMicros = NaN }) => processorMicros));
    return [
      name,
      format(middle),
      `${format(low)} to ${format(high)}`,
      ratioOf(scenario, results, base).toFixed(2),
      ...showsProcessor ? [Number.isNaN(micros) ? "" : format(micros)] : [],
    ];
  });
  const processor = showsProcessor ? ["Processor µs each"] : [];
  return table([["Contender", unit, "Middle half", "Ratio", ...processor], ...cells]);
}

/** Each contender's answers at each load, both in multiples of the capacity. */
function curves(rows: Map<string, Result[]>): Map<string, [number, number][]> {
  const lines = new Map<string, [number, number][]>();
  for (const [row, results] of rows) {
    const [, name, load, commit] = /^(.*), ([\d.]+) times(.*)$/.exec(row)!;
    const point: [number, number] = [Number(load), median(results.map((r) => r.rate)) / CAPACITY];
    lines.set(name + commit, [...lines.get(name + commit) ?? [], point]);
  }
  return lines;
}

function byLoad(rows: Map<string, Result[]>): string {
  const lines = curves(rows);
  const loads = [...new Set([...lines.values()].flat().map(([load]) => load))];
  return table([
    ["Answers in time ÷ capacity", ...loads.map((load) => `Offered ${load} times`)],
    ...Array.from(lines, ([name, points]) => [
      name,
      ...loads.map((load) => new Map(points).get(load)?.toFixed(2) ?? ""),
    ]),
  ]) + "\n\n![Answers against load](overload.svg)";
}

export function markdown(samples: Samples): string {
  return [...samples].filter(([, rows]) => rows.size > 0).map(([scenario, rows]) =>
    [
      `### ${scenario.title}`,
      ...rows.values().next().value!.length > 1
        ? [`Medians of ${rows.values().next().value!.length} rounds.`]
        : [],
      scenario === SCENARIOS.overload ? byLoad(rows) : ranking(scenario, rows),
    ].join("\n\n")
  ).join("\n\n");
}

/** The README's table. */
function headlines(samples: Samples): string {
  const lines = HEADLINES.flatMap(({ label, scenario, runtime, variant = "", unit = "" }) => {
    const suffix = ` (${runtime})${variant}`;
    const figures = ranked(scenario, samples.get(scenario) ?? new Map()).filter(({ name }) =>
      name.endsWith(suffix)
    );
    const own = figures.find(({ name }) => isOurs(name));
    const peer = figures.find(({ name }) => !isOurs(name) && !name.startsWith(TLS_SOCKET));
    if (own === undefined || peer === undefined) return [];
    const [ours, theirs] = [own, peer].map(({ median }) => format(median) + unit);
    return [[label, runtime, ours, theirs, peer.name.replace(suffix, "")]];
  });
  return table([["", "On", "This library", "The best peer", "Which is"], ...lines]);
}

async function replaceResults(file: string, text: string): Promise<void> {
  const between = /(?<=<!-- results -->\n)[^]*(?=<!-- end of results -->)/;
  const page = await Deno.readTextFile(file);
  await Deno.writeTextFile(file, page.replace(between, () => `\n${text}\n\n`));
}

/** Writes the report and the charts into docs/, and the main figures into the README. */
export async function save(report: string, samples: Samples): Promise<void> {
  const files = ["README.md", "docs/performance.md", "docs/performance.svg", "docs/overload.svg"]
    .map(pathOf);
  const { overload } = SCENARIOS;
  const groups = [...samples].filter(([scenario]) =>
    scenario !== overload && HEADLINES.some((each) => each.scenario === scenario)
  ).map(([scenario, rows]) => ({
    title: scenario.title,
    note: `${scenario.unit}; ${scenario.lowerIsBetter ? "shorter" : "longer"} is better`,
    figures: ranked(scenario, rows),
  }));
  await replaceResults(files[0], headlines(samples));
  await replaceResults(files[1], report);
  await Deno.writeTextFile(files[2], barChart(groups));
  const lines = curves(samples.get(overload) ?? new Map());
  await Deno.writeTextFile(files[3], loadChart(overload.title, lines));
  await run(Deno.execPath(), ["fmt", ...files]);
}
