/** How many of the most recent latencies are kept. */
const MAX_SAMPLES = 128;
/**
 * `slowMs` is unknown until there are this many samples. After that, the percentiles are computed
 * again each time that this many more have been added, which saves sorting for every call.
 */
const MIN_SAMPLES = 8;
/**
 * Added to latencies before they are compared, so that differences of less than about this much
 * have little effect.
 */
const NOISE_MS = 0.5;

/** How long a group's last calls of one verb took. */
export class Latencies {
  /**
   * A call that takes longer than this is unusually slow. It is 1.5 times the 95th percentile, plus
   * `NOISE_MS`.
   */
  slowMs: number | undefined = undefined;
  #medianMs: number | undefined = undefined;
  readonly #samples: number[] = [];
  #count = 0;

  add(ms: number): void {
    this.#samples[this.#count++ % MAX_SAMPLES] = ms;
    if (this.#count > MIN_SAMPLES && this.#count % MIN_SAMPLES !== 0) return;
    const sorted = Float64Array.from(this.#samples).sort();
    this.#medianMs = sorted[sorted.length - 1 >> 1];
    if (this.#count < MIN_SAMPLES) return;
    this.slowMs = 1.5 * sorted[Math.floor(0.95 * (sorted.length - 1))] + NOISE_MS;
  }

  /**
   * Whether the group's peers nearly always answer within `ms`, that is, whether `ms` exceeds
   * `slowMs`. While there are too few samples to compute `slowMs`, four times the median takes its
   * place.
   */
  usuallyAnswersWithin(ms: number): boolean {
    return ms > (this.slowMs ?? 4 * (this.#medianMs ?? Infinity) + NOISE_MS);
  }

  /** Returns `ms` as a multiple of the median latency. */
  slowness(ms: number): number {
    return (ms + NOISE_MS) / ((this.#medianMs ?? ms) + NOISE_MS);
  }
}
