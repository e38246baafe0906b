import type { DurationMetrics, VerbOutcome } from "./metrics.ts";

/**
 * The upper bounds of the histogram's buckets, in milliseconds. An extra bucket counts longer
 * durations.
 */
const BOUNDS_MS: readonly number[] = [
  0.1,
  0.25,
  0.5,
  1,
  2.5,
  5,
  10,
  25,
  50,
  100,
  250,
  500,
  1000,
  2500,
  5000,
  10_000,
  30_000,
  60_000,
];

/**
 * The counters and the duration histogram of one verb. The messages that this node handles and
 * those that it sends are counted in separate instances.
 */
export class CallStats {
  /** The number of running handlers, or of requests that await replies. */
  active = 0;
  /** The number of messages that are waiting for their handler to start. */
  queued = 0;
  /** The count of `OK` outcomes. It has its own field to avoid a map lookup in the usual case. */
  #ok = 0;
  readonly #others = new Map<VerbOutcome, number>();
  readonly #buckets = new Float64Array(BOUNDS_MS.length + 1);
  #sumMs = 0;

  /** Whether any message has been counted, or is active or queued. */
  get used(): boolean {
    return this.#ok + this.#others.size + this.active + this.queued > 0;
  }

  /** Counts a message that has ended with this outcome. */
  count(outcome: VerbOutcome): void {
    if (outcome === "OK") this.#ok++;
    else this.#others.set(outcome, (this.#others.get(outcome) ?? 0) + 1);
  }

  /** Adds a duration to the histogram. */
  time(ms: number): void {
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && ms > BOUNDS_MS[bucket]) bucket++;
    this.#buckets[bucket]++;
    if (ms > 0) this.#sumMs += ms;
  }

  outcomes(): Partial<Record<VerbOutcome, number>> {
    return { OK: this.#ok, ...Object.fromEntries(this.#others) };
  }

  durations(): DurationMetrics {
    let count = 0;
    const buckets = BOUNDS_MS.map((upToMs, index) => ({
      upToMs,
      count: count += this.#buckets[index],
    }));
    return { count: count + this.#buckets[BOUNDS_MS.length], sumMs: this.#sumMs, buckets };
  }
}

/**
 * The {@link CallStats} of every verb, by name, for this node either as handler or as caller. Names
 * come only from the application's own verb definitions, so a peer cannot make the map grow.
 */
export class VerbStats {
  readonly byName: Map<string, CallStats> = new Map();

  of(name: string): CallStats {
    let stats = this.byName.get(name);
    if (stats === undefined) this.byName.set(name, stats = new CallStats());
    return stats;
  }
}
