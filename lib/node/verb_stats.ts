import type { DurationMetrics, VerbOutcome } from "./metrics.ts";

/** The upper bounds of a histogram's buckets, in milliseconds. One more bucket takes the rest. */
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

/** What has become of one verb's messages, at its handler or at its callers. */
export class CallStats {
  /** Handlers that run, or requests that await their replies. */
  active = 0;
  /** Messages that wait for their handler. */
  queued = 0;
  /** The usual outcome has a field of its own, which is cheaper than a lookup. */
  #ok = 0;
  readonly #others = new Map<VerbOutcome, number>();
  readonly #buckets = new Float64Array(BOUNDS_MS.length + 1);
  #sumMs = 0;

  /** Whether anything has been counted, or is under way. */
  get used(): boolean {
    return this.#ok + this.#others.size + this.active + this.queued > 0;
  }

  /** Counts the end of a message. */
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
 * The statistics of each verb in one role, by name. Only the application's own definitions are
 * looked up, so a peer cannot add a row.
 */
export class VerbStats {
  readonly byName: Map<string, CallStats> = new Map();

  of(name: string): CallStats {
    let stats = this.byName.get(name);
    if (stats === undefined) this.byName.set(name, stats = new CallStats());
    return stats;
  }
}
