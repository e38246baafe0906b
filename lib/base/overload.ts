/**
 * When a message has waited too long, other messages may be shed (refused) only if their timeout is
 * less than this many times the timeout of that late message.
 */
export const SIMILAR_TIMEOUT = 1.5;

/**
 * Tracks whether a queue is overloaded, and so may shed (refuse) messages.
 *
 * Overload is detected only when a message has actually waited too long. It then applies only to
 * messages with a similar or shorter timeout, since those with a much longer timeout may still be
 * served in time. The queue's owner calls `clear` when the backlog is gone.
 */
export class OverloadState {
  /** The longest timeout of any late message, or 0 if no overload has been detected. */
  #timeoutMs = 0;

  get detected(): boolean {
    return this.#timeoutMs > 0;
  }

  /** Records that a message with this timeout has waited too long. */
  noteLate(timeoutMs: number): void {
    this.#timeoutMs = Math.max(this.#timeoutMs, timeoutMs);
  }

  /**
   * Whether the detected overload applies to a message with this timeout, so that it may be shed.
   */
  appliesTo(timeoutMs: number): boolean {
    return timeoutMs < SIMILAR_TIMEOUT * this.#timeoutMs;
  }

  clear(): void {
    this.#timeoutMs = 0;
  }
}
