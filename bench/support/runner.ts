// Runs the rounds of each scenario. Only one pair of processes is alive at a time, and each
// measurement has a new pair. A contender that fails loses its own rows, and no others.

import type { Measure, Tree } from "./contenders.ts";
import type { Result } from "./load.ts";
import { isOurs, type Row, type Scenario } from "./plan.ts";

/** A pair is warmed in slices of this length, at least and at most this many. */
const SLICE_MS = 300;
const MIN_SLICES = 5;
const MAX_SLICES = 28;

/** The rate is steady once this many slices in a row have not beaten the best before by this factor. */
const STEADY_SLICES = 3;
const FASTER = 1.03;

/** What to measure. */
export interface RunOptions {
  readonly rows: RegExp;
  readonly rounds?: number;
  readonly against?: Tree;
}

interface NamedRow extends Row {
  readonly name: string;
  readonly tree?: Tree;
}

/** Each row's result in each round. What was left out, and why, is added to `notes`. */
export async function measure(
  scenario: Scenario,
  options: RunOptions,
  notes: Set<string>,
): Promise<Map<string, Result[]>> {
  const rounds = options.rounds ?? scenario.rounds;
  const results = new Map(rowsOf(scenario, options).map((row) => [row, [] as Result[]]));
  for (let round = 0; round < rounds; round++) {
    console.error(`${scenario.title}: round ${round + 1} of ${rounds}`);
    // The order alternates, so that a machine that is speeding up or slowing down favours no row.
    for (const [row, list] of round % 2 === 0 ? [...results] : [...results].reverse()) {
      if (list.length > round) continue;
      try {
        list.push(...await sample(scenario, row, row.slowToStart ? rounds : 1));
      } catch (error) {
        const why = (error as Error).message.split("\n")[0];
        notes.add(`${row.name} is left out of "${scenario.title}": ${why}.`);
        console.error(`${row.name}: ${why}`);
        results.delete(row);
      }
    }
  }
  return new Map(Array.from(results, ([row, list]) => [row.name, list]));
}

function rowsOf(scenario: Scenario, { rows: pattern, against: tree }: RunOptions): NamedRow[] {
  return Object.entries(scenario.rows).filter(([name]) => pattern.test(name)).flatMap((
    [name, row],
  ) => [
    { ...row, name },
    ...tree && isOurs(name) ? [{ ...row, name: `${name} @ ${tree.commit}`, tree }] : [],
  ]);
}

/** Starts a pair, warms it, measures it `count` times and ends it. */
async function sample(scenario: Scenario, row: NamedRow, count: number): Promise<Result[]> {
  await using stack = new AsyncDisposableStack();
  const run = await row.contender(stack, row.tree);
  const load = { ...row.load, durationMs: scenario.durationMs };
  if (scenario.warmUpMs === undefined) {
    await warmUntilSteady(run, row, scenario.warmUpRequests ?? 0);
  } else await run({ ...load, durationMs: scenario.warmUpMs });
  const results: Result[] = [];
  while (results.length < count) {
    results.push(await medianOf(scenario.slices ?? 1, () => run(load)));
  }
  return results;
}

/** Measures `count` times, and returns the result with the median rate. */
async function medianOf(count: number, measureOnce: () => Promise<Result>): Promise<Result> {
  const results: Result[] = [];
  while (results.length < count) results.push(await measureOnce());
  return results.sort((a, b) => a.rate - b.rate)[count >> 1];
}

/** Runs the load until it has made `minRequests` requests and its rate has stopped rising. */
async function warmUntilSteady(run: Measure, { load }: Row, minRequests: number): Promise<void> {
  let [best, steady, requests] = [0, 0, 0];
  for (let slices = 1; slices <= MAX_SLICES; slices++) {
    const { rate } = await run({ ...load, durationMs: SLICE_MS });
    steady = rate > FASTER * best ? 0 : steady + 1;
    best = Math.max(best, rate);
    requests += rate * SLICE_MS / 1000;
    if (slices >= MIN_SLICES && steady >= STEADY_SLICES && requests >= minRequests) return;
  }
}
