// Runs the rounds of each scenario. A contender that fails loses its own rows, and no others.

import type { Measure, Tree } from "./contenders.ts";
import type { Load, Result } from "./load.ts";
import { CONTENDERS, isOurs, JVMS, type Scenario } from "./plan.ts";

/** V8 compiles on the cores that the load is using, so it takes seconds to finish. */
const WARM_UP_MS = 4000;
/** A process has been idle for seconds when its turn comes, and takes a moment to get up to speed. */
const LEAD_IN_MS = 200;
/** With no count given, rounds go on while the scenario has time, within these bounds. */
const MIN_ROUNDS = 3;
const MAX_ROUNDS = 15;

export interface RunOptions {
  readonly rows: RegExp;
  readonly rounds?: number;
  readonly pairs?: number;
  readonly against?: Tree;
}

interface Row {
  readonly name: string;
  readonly contender: string;
  readonly load: Omit<Load, "durationMs">;
  readonly tree?: Tree;
}

/** The pairs of processes of one contender. */
interface Running {
  readonly stack: AsyncDisposableStack;
  readonly pairs: Measure[];
}

const keyOf = ({ contender, tree }: Row): string =>
  tree ? `${contender} @ ${tree.commit}` : contender;

export class Runner implements AsyncDisposable {
  /** What was left out, and why. */
  readonly notes: Set<string> = new Set();
  readonly #options: RunOptions;
  readonly #running = new Map<string, Running>();

  constructor(options: RunOptions) {
    this.#options = options;
  }

  /** Each row's result in each round. */
  async measure(scenario: Scenario): Promise<Map<string, Result[]>> {
    const { title, durationMs, warmUpMs = WARM_UP_MS, leadInMs = LEAD_IN_MS } = scenario;
    const pairs = this.#options.pairs ?? scenario.pairs ?? 1;
    const endAt = performance.now() + 1000 * scenario.seconds;
    const results = new Map(this.#rowsOf(scenario).map((row) => [row, [] as Result[]]));
    const needed = new Set(results.keys().map(keyOf));
    await this.#stop((key) => !needed.has(key) || !scenario.follows && !JVMS.includes(key));

    const forEachRow = async (work: (row: Row) => Promise<unknown>): Promise<void> => {
      for (const row of results.keys()) {
        try {
          await work(row);
        } catch (error) {
          const why = (error as Error).message.split("\n")[0];
          this.notes.add(`${row.name} is left out of "${title}": ${why}.`);
          console.error(`${row.name}: ${why}`);
          results.delete(row);
          await this.#stop((key) => key === keyOf(row));
        }
      }
    };

    console.error(`${title}: warm-up`);
    const warm = new Set(this.#running.keys());
    await forEachRow(async (row) => {
      const key = keyOf(row);
      for (const measure of await this.#pairsOf(row, pairs)) {
        await measure({ ...row.load, durationMs: warmUpMs / (warm.has(key) ? 4 : 1) });
      }
      warm.add(key);
    });

    for (let round = 0, tookMs = 0; this.#goesOn(round, endAt - tookMs); round++) {
      console.error(`${title}: round ${round + 1}`);
      const start = performance.now();
      await forEachRow(async (row) => {
        const started = await this.#pairsOf(row, pairs);
        const measure = started[round % started.length];
        if (leadInMs > 0) await measure({ ...row.load, durationMs: leadInMs });
        results.get(row)!.push(await measure({ ...row.load, durationMs }));
      });
      tookMs = performance.now() - start;
    }
    return new Map(Array.from(results, ([row, list]) => [row.name, list]));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#stop(() => true);
  }

  #rowsOf(scenario: Scenario): Row[] {
    const { rows: pattern, against: tree } = this.#options;
    return Object.entries(scenario.rows).filter(([name]) => pattern.test(name)).flatMap((
      [name, [contender, load]],
    ) => [
      { name, contender, load },
      ...tree && isOurs(contender)
        ? [{ name: `${name} @ ${tree.commit}`, contender, load, tree }]
        : [],
    ]);
  }

  #goesOn(done: number, lastStartAt: number): boolean {
    const { rounds } = this.#options;
    if (rounds !== undefined) return done < rounds;
    return done < MIN_ROUNDS || done < MAX_ROUNDS && performance.now() < lastStartAt;
  }

  /** Starts those that do not run yet. A JVM takes too long to start more than one pair. */
  async #pairsOf(row: Row, count: number): Promise<Measure[]> {
    const key = keyOf(row);
    const running = this.#running.get(key) ?? { stack: new AsyncDisposableStack(), pairs: [] };
    this.#running.set(key, running);
    while (running.pairs.length < (JVMS.includes(key) ? 1 : count)) {
      running.pairs.push(await CONTENDERS[row.contender](running.stack, row.tree));
    }
    return running.pairs;
  }

  async #stop(which: (key: string) => boolean): Promise<void> {
    for (const [key, { stack }] of this.#running) {
      if (!which(key)) continue;
      this.#running.delete(key);
      await stack.disposeAsync();
    }
  }
}
