const KEPT = 128;
/** Fewer calls than this do not show what is unusual. The quantiles are renewed this often too. */
const ENOUGH = 8;
/** Differences below this are noise. */
const NOISE_MS = 0.5;

/** How long a group's last calls of one verb took. */
export class Latencies {
  /** What is unusually slow: half as much again as the 95th percentile. */
  slowMs: number | undefined = undefined;
  #medianMs: number | undefined = undefined;
  readonly #samples: number[] = [];
  #count = 0;

  add(ms: number): void {
    this.#samples[this.#count++ % KEPT] = ms;
    if (this.#count > ENOUGH && this.#count % ENOUGH !== 0) return;
    const sorted = Float64Array.from(this.#samples).sort();
    this.#medianMs = sorted[sorted.length - 1 >> 1];
    if (this.#count < ENOUGH) return;
    this.slowMs = 1.5 * sorted[Math.floor(0.95 * (sorted.length - 1))] + NOISE_MS;
  }

  /** Whether the group's peers nearly always answer within `ms`. */
  isAmple(ms: number): boolean {
    return ms > (this.slowMs ?? 4 * (this.#medianMs ?? Infinity) + NOISE_MS);
  }

  /** `ms` as a multiple of the median. */
  slowness(ms: number): number {
    return (ms + NOISE_MS) / ((this.#medianMs ?? ms) + NOISE_MS);
  }
}
