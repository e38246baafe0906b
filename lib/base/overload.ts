/** A late message speaks for others whose timeout is up to this many times as long. */
export const SIMILAR_TIMEOUT = 1.5;

/**
 * Whether a place where messages wait is overloaded. Only a message that has in fact been too late
 * shows that, and only for messages about as impatient as itself. It lasts until the backlog is gone.
 */
export class Overload {
  #lifeMs = 0;

  get shown(): boolean {
    return this.#lifeMs > 0;
  }

  /** Notes that a message with this life has waited too long. */
  show(lifeMs: number): void {
    this.#lifeMs = Math.max(this.#lifeMs, lifeMs);
  }

  /** Whether a message with this life may be shed. */
  covers(lifeMs: number): boolean {
    return lifeMs < SIMILAR_TIMEOUT * this.#lifeMs;
  }

  clear(): void {
    this.#lifeMs = 0;
  }
}
