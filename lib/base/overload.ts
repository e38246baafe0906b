/** A late message speaks for others whose timeout is up to this many times as long. */
export const SIMILAR_TIMEOUT = 1.5;

/**
 * Whether a place where messages wait is overloaded. Only a message that has in fact been too late
 * shows that, and only for messages about as impatient as itself. It lasts until the backlog is gone.
 */
export class OverloadState {
  #timeoutMs = 0;

  get detected(): boolean {
    return this.#timeoutMs > 0;
  }

  /** Notes that a message with this life has waited too long. */
  noteLate(timeoutMs: number): void {
    this.#timeoutMs = Math.max(this.#timeoutMs, timeoutMs);
  }

  /** Whether a message with this life may be shed. */
  appliesTo(timeoutMs: number): boolean {
    return timeoutMs < SIMILAR_TIMEOUT * this.#timeoutMs;
  }

  clear(): void {
    this.#timeoutMs = 0;
  }
}
