import { SIMILAR_TIMEOUT } from "../../base/overload.ts";

/**
 * Remembers that requests have waited too long in one queue, and what their timeout was. That says
 * nothing about requests with a much longer timeout, so the overload does not apply to those.
 */
export class OverloadDetector {
  /** The longest timeout of the requests that were too late. */
  timeoutMs = 0;
  /** When the current run of losses began. A run ends with half a timeout that has no loss. */
  #firstLossAt = -Infinity;
  #lastLossAt = -Infinity;
  #lapsesAt = -Infinity;

  /** Whether overload is detected now. */
  isDetected(now: number): boolean {
    return now < this.#lapsesAt;
  }

  /** Whether overload is detected, and applies to a request with this timeout. */
  appliesTo(timeoutMs: number, now: number): boolean {
    return now < this.#lapsesAt && timeoutMs < SIMILAR_TIMEOUT * this.timeoutMs;
  }

  /** Whether requests are still being lost, and have been for half a timeout after `since`. */
  isLasting(since: number, now: number): boolean {
    const halfMs = this.timeoutMs / 2;
    return now < this.#lapsesAt && now - this.#lastLossAt <= halfMs &&
      this.#lastLossAt - Math.max(since, this.#firstLossAt) >= halfMs;
  }

  /** Records a request that has waited, and whose answer was too late. */
  onLate(timeoutMs: number, now: number): void {
    if (!this.appliesTo(timeoutMs, now)) {
      this.clear();
      this.timeoutMs = 0;
    } else if (!this.#isSimilar(timeoutMs)) return;
    this.timeoutMs = Math.max(this.timeoutMs, timeoutMs);
    this.#lapsesAt = now + this.timeoutMs;
  }

  /** Records a request that has left the queue without running. */
  onLoss(timeoutMs: number, now: number): void {
    this.onLate(timeoutMs, now);
    if (!this.#isSimilar(timeoutMs)) return;
    if (now - this.#lastLossAt > this.timeoutMs / 2) this.#firstLossAt = now;
    this.#lastLossAt = now;
  }

  /** Records a request that has had to wait. The overload lapses one timeout after the last. */
  onWaited(timeoutMs: number, now: number): void {
    if (this.appliesTo(timeoutMs, now) && this.#isSimilar(timeoutMs)) {
      this.#lapsesAt = now + this.timeoutMs;
    }
  }

  /** Ends the overload. */
  clear(): void {
    this.#lapsesAt = this.#lastLossAt = -Infinity;
  }

  #isSimilar(timeoutMs: number): boolean {
    return SIMILAR_TIMEOUT * timeoutMs >= this.timeoutMs;
  }
}
