/** Starts that are at least this far apart belong to different waves. */
const WAVE_GAP_MS = 20;

/** Two waves agree if their costs for each handler are within this factor. */
const AGREEMENT = 1.25;

/** A wave must be this many times as large as one that agrees with it, to show whose work it is. */
const GROWTH = 1.5;

/** Smaller waves, and shorter stalls, are not taken as evidence. */
const MIN_WAVE_SIZE = 4;
const MIN_STALL_MS = 60;

/** A stall that is this many times longer than expected is other work. */
const UNEXPLAINED = 2.5;

/** The thread time of one wave, once the cost of a handler is known. */
const WAVE_MS = 60;

/**
 * Measures the cost of handlers that compute between two awaits, so that their ends say nothing.
 *
 * Such handlers run in waves: all that have arrived start together, their work stalls the thread,
 * and more arrive meanwhile. The stall is theirs only if it grows in proportion to the wave, which
 * a pause or an unrelated timer does not. Once that is seen, waves are kept small.
 */
export class WaveCost {
  /** The thread time of one handler, or 0 while there is no evidence. */
  ms = 0;
  #size = 0;
  #lastStartAt = -Infinity;
  /** The first of the recent waves that agree with each other. */
  #reference: { readonly size: number; readonly ms: number } | undefined = undefined;

  /**
   * Counts a start, whose message has waited for `waitedMs`. If that fills the wave, it returns how
   * long to pause. That is only half of the expected work: if the work is real, it delays the end of
   * the pause by itself, and if not, the next measurement halves the cost.
   */
  onStart(waitedMs: number, now: number): number | undefined {
    const gapMs = now - this.#lastStartAt;
    if (gapMs >= WAVE_GAP_MS) {
      this.#measure(gapMs, waitedMs);
      this.#size = 0;
    }
    this.#lastStartAt = now;
    const workMs = ++this.#size * this.ms;
    return workMs >= WAVE_MS && this.#size > 1 ? workMs / 2 : undefined;
  }

  #measure(gapMs: number, waitedMs: number): void {
    const [size, reference] = [this.#size, this.#reference];
    const ms = gapMs / size;
    if (this.ms > 0) {
      const backlog = waitedMs >= WAVE_GAP_MS / 2;
      this.ms = backlog && ms < UNEXPLAINED * this.ms ? Math.min(AGREEMENT * this.ms, ms) : 0;
      this.#reference = undefined;
    } else if (
      reference === undefined || ms > AGREEMENT * reference.ms || reference.ms > AGREEMENT * ms
    ) {
      this.#reference = size >= MIN_WAVE_SIZE ? { size, ms } : undefined;
    } else if (size >= GROWTH * reference.size && gapMs >= MIN_STALL_MS && waitedMs >= gapMs / 2) {
      // The next message has waited through the gap, so the thread was not idle.
      this.ms = ms;
    }
  }
}
