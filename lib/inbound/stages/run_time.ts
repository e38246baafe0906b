/** How long a verb's handlers take, from their start to their end. */
export class RunTime {
  /** A moving average of the recent runs. */
  meanMs = 0;
  /** A moving average of the thread time of the handlers that have waited. */
  threadMs = 0;
  /** The shortest run of the current window and of the one before. A window lasts one timeout. */
  #shortestMs = Infinity;
  #shortestBeforeMs = Infinity;
  #windowEndsAt = -Infinity;

  /**
   * Records one run. A run that outlasts its request's timeout is left out: that handler has hung,
   * and says nothing about the next one.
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

  /** The least time that a handler is likely to need. It is 0 if none has ended lately. */
  shortestMs(timeoutMs: number, now: number): number {
    if (now > this.#windowEndsAt + timeoutMs) return 0;
    return Math.min(this.#shortestMs, this.#shortestBeforeMs);
  }
}
