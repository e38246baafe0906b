/** Estimates how long a verb's handler takes, from its start to its end. */
export class RunTime {
  /** An exponential moving average of the recent run times. */
  meanMs = 0;
  /**
   * An exponential moving average of the time for which a handler occupies the thread. The queue
   * updates it, so it covers only messages that were queued.
   */
  threadMs = 0;
  /**
   * The shortest run of the current window, and of the window before. A window lasts one timeout.
   */
  #shortestMs = Infinity;
  #shortestBeforeMs = Infinity;
  #windowEndsAt = -Infinity;

  /**
   * Records one run. A run that outlasts its request's timeout is ignored, because that handler has
   * hung, and its time does not predict the next run.
   */
  observe(runMs: number, timeoutMs: number, now: number): void {
    if (runMs >= timeoutMs) return;
    if (now > this.#windowEndsAt) {
      if (this.#shortestMs === Infinity) this.meanMs = runMs;
      this.#shortestBeforeMs = this.#shortestMs;
      this.#shortestMs = Infinity;
      this.#windowEndsAt = now + timeoutMs;
    }
    if (runMs < this.#shortestMs) this.#shortestMs = runMs;
    this.meanMs += (runMs - this.meanMs) / 8;
  }

  /** The least time that a handler is likely to need. It is 0 if no handler has ended recently. */
  shortestMs(timeoutMs: number, now: number): number {
    if (now > this.#windowEndsAt + timeoutMs) return 0;
    return Math.min(this.#shortestMs, this.#shortestBeforeMs);
  }
}
