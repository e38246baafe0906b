/** The least lag is taken over windows of this length. */
const WINDOW_MS = 2000;

/** Two windows show a steady lag if their least values differ by no more than this. */
const STEADY_MS = 5;

/** A lag of more than this share of the timeout may be a queue that shedding keeps steady. */
const MAX_RISE_SHARE = 0.25;

/**
 * Notices that the network's own delay has risen, as after a change of route. A queue grows or
 * shrinks, whereas a longer route adds the same lag to every message for good.
 */
export class DelayFloor {
  #window = { endsAt: -Infinity, leastMs: Infinity, timeoutMs: 0 };
  #leastBeforeMs = Infinity;

  /** Records the lag of a message. Returns how much of that is no queue, once that is known. */
  riseMs(lagMs: number, timeoutMs: number, now: number): number {
    const window = this.#window;
    if (now < window.endsAt) {
      window.leastMs = Math.min(window.leastMs, lagMs);
      window.timeoutMs = Math.max(window.timeoutMs, timeoutMs);
      return 0;
    }
    const { leastMs } = window;
    const risen = Math.abs(leastMs - this.#leastBeforeMs) <= STEADY_MS &&
      leastMs < MAX_RISE_SHARE * window.timeoutMs;
    this.#leastBeforeMs = risen ? Infinity : leastMs;
    this.#window = { endsAt: now + WINDOW_MS, leastMs: Infinity, timeoutMs: 0 };
    return risen ? Math.min(leastMs, lagMs) : 0;
  }
}
