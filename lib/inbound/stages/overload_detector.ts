import { SIMILAR_TIMEOUT } from "../../base/overload.ts";

/**
 * Remembers that requests have waited too long in one queue, and what their timeout was. The
 * overload applies only to requests with a similar or shorter timeout, because a request with a
 * much longer timeout may well be answered in time.
 *
 * Two kinds of evidence are recorded. A late request ran, but its answer missed the deadline. A
 * lost request never ran: it expired, was shed or was aborted. Either kind shows overload, which
 * then counts as detected for one timeout. Overload is called lasting, as opposed to a burst, only
 * if a series of losses has gone on for half a timeout.
 */
export class OverloadDetector {
  /** The longest timeout among the requests that were late or lost in the current overload. */
  timeoutMs = 0;
  /** When the current series of losses began. A series ends after half a timeout without a loss. */
  #firstLossAt = -Infinity;
  #lastLossAt = -Infinity;
  /** When the detection ends, unless new evidence extends it. */
  #expiresAt = -Infinity;

  /** Whether overload is detected now, for requests of any timeout. */
  isDetected(now: number): boolean {
    return now < this.#expiresAt;
  }

  /** Whether overload is detected, and applies to a request with this timeout. */
  appliesTo(timeoutMs: number, now: number): boolean {
    return now < this.#expiresAt && timeoutMs < SIMILAR_TIMEOUT * this.timeoutMs;
  }

  /**
   * Whether requests are still being lost, in a series that has gone on for half a timeout. Losses
   * before the time `since` do not count toward that half.
   */
  isLasting(since: number, now: number): boolean {
    const halfMs = this.timeoutMs / 2;
    return now < this.#expiresAt && now - this.#lastLossAt <= halfMs &&
      this.#lastLossAt - Math.max(since, this.#firstLossAt) >= halfMs;
  }

  /**
   * Records a request that waited, and whose answer was then too late. This begins a new overload
   * if none applies to the request. The request is ignored if its timeout is much shorter than
   * `this.timeoutMs`, because it shows nothing about requests that can wait that long.
   */
  onLate(timeoutMs: number, now: number): void {
    if (!this.appliesTo(timeoutMs, now)) {
      this.clear();
      this.timeoutMs = 0;
    } else if (!this.#isSimilar(timeoutMs)) return;
    this.timeoutMs = Math.max(this.timeoutMs, timeoutMs);
    this.#expiresAt = now + this.timeoutMs;
  }

  /** Records a request that has left the queue without running. */
  onLoss(timeoutMs: number, now: number): void {
    this.onLate(timeoutMs, now);
    if (!this.#isSimilar(timeoutMs)) return;
    if (now - this.#lastLossAt > this.timeoutMs / 2) this.#firstLossAt = now;
    this.#lastLossAt = now;
  }

  /** Records a request that has had to wait. That extends a detected overload by one timeout. */
  onWaited(timeoutMs: number, now: number): void {
    if (this.appliesTo(timeoutMs, now) && this.#isSimilar(timeoutMs)) {
      this.#expiresAt = now + this.timeoutMs;
    }
  }

  /** Ends the detected overload at once. */
  clear(): void {
    this.#expiresAt = this.#lastLossAt = -Infinity;
  }

  /**
   * Whether a timeout is long enough for its request to be evidence of the current overload. It
   * must be similar to `this.timeoutMs`, or longer.
   */
  #isSimilar(timeoutMs: number): boolean {
    return SIMILAR_TIMEOUT * timeoutMs >= this.timeoutMs;
  }
}
