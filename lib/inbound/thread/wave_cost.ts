/**
 * A wave is a group of handlers that start together (see `WaveCost`). Two successive handlers that
 * start at least this far apart belong to different waves.
 */
const WAVE_GAP_MS = 20;

/**
 * Two waves agree if their costs per handler are within this factor of each other. The estimate
 * also rises by no more than this factor per wave.
 */
const AGREEMENT = 1.25;

/**
 * Stalls of the thread are attributed to the handlers only if a wave is this many times as large as
 * an earlier wave, and still has about the same cost per handler.
 */
const GROWTH = 1.5;

/** A wave of fewer handlers than this is too noisy to serve as the reference for later waves. */
const MIN_WAVE_SIZE = 4;
/** A gap between two waves must be at least this long to give the first estimate. */
const MIN_STALL_MS = 60;

/**
 * If the gap after a wave is this many times as long as the estimate predicts, other work must have
 * stalled the thread, and the estimate is discarded.
 */
const UNEXPLAINED = 2.5;

/** Once the cost of a handler is known, a wave is limited to about this much thread time. */
const WAVE_MS = 60;

/**
 * Estimates the thread time of a handler that computes between two awaits. That work is next to
 * neither the handler's start nor its end, so it cannot be timed directly.
 *
 * Under load such handlers run in waves. All the messages that have arrived start together, their
 * work stalls the thread, and more messages arrive during the stall. The cost of a handler is then
 * the gap between two waves, divided by the size of the first. The estimate is trusted only if the
 * gap grows in proportion to the size of the wave, which a pause of the process or an unrelated
 * timer would not do. From then on, waves are kept small.
 */
export class WaveCost {
  /** The estimated thread time of one handler, or 0 while there is no evidence. */
  ms = 0;
  /** How many handlers have started in the current wave. */
  #size = 0;
  #lastStartAt = -Infinity;
  /**
   * The size and the cost per handler of the first of the recent waves that agree with each other.
   */
  #reference: { readonly size: number; readonly ms: number } | undefined = undefined;

  /**
   * Counts the start of a handler whose message has waited for `waitedMs`. If that fills the wave,
   * this returns how long to delay further starts.
   *
   * The delay is only half of the wave's expected work, so that an estimate which is too high
   * corrects itself. If the estimate is right, the work blocks the thread, and the next wave cannot
   * begin until the work is done. If it is far too high, the next wave begins as soon as the delay
   * ends. The measured gap is then half of the expected one, which halves the estimate.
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

  /**
   * Updates the estimate from a finished wave. `waitedMs` is how long the next wave's first message
   * waited.
   */
  #measure(gapMs: number, waitedMs: number): void {
    const [size, reference] = [this.#size, this.#reference];
    const ms = gapMs / size;
    if (this.ms > 0) {
      // An estimate exists. It follows the new sample as long as messages still have to wait and
      // the gap is not far longer than the estimate explains. Otherwise it is discarded.
      const backlog = waitedMs >= WAVE_GAP_MS / 2;
      this.ms = backlog && ms < UNEXPLAINED * this.ms ? Math.min(AGREEMENT * this.ms, ms) : 0;
      this.#reference = undefined;
    } else if (
      reference === undefined || ms > AGREEMENT * reference.ms || reference.ms > AGREEMENT * ms
    ) {
      // There is no estimate, and no earlier wave agrees with this one, so the comparison restarts.
      this.#reference = size >= MIN_WAVE_SIZE ? { size, ms } : undefined;
    } else if (size >= GROWTH * reference.size && gapMs >= MIN_STALL_MS && waitedMs >= gapMs / 2) {
      // An idle thread would have taken the next message at once. That message waited for much of
      // the gap, so the thread was busy during the gap.
      this.ms = ms;
    }
  }
}
