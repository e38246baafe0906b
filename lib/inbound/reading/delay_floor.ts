/**
 * The length of the windows over which the minimum lag is taken. A message's lag is how much longer
 * it took from sender to reader than the quickest message did.
 */
const WINDOW_MS = 2000;

/** The lag is steady if the minimums of two successive windows differ by no more than this. */
const STEADY_MS = 5;

/**
 * A steady lag counts as a rise in the network's base delay only if it is below this share of the
 * timeout. A larger lag may be a real queue, whose length is constant only because the sender is
 * shedding (dropping) the excess messages.
 */
const MAX_RISE_SHARE = 0.25;

/**
 * Notices that the network's base delay has risen, as after a change of route, so that the extra
 * delay is not mistaken for a queue. It uses a windowed minimum of the lag, which is how much
 * longer a message took than the quickest message did. A queue grows or shrinks, whereas a longer
 * route adds the same lag to every message.
 */
export class DelayFloor {
  #window = { endsAt: -Infinity, leastMs: Infinity, timeoutMs: 0 };
  /** The minimum lag of the previous window. */
  #leastBeforeMs = Infinity;

  /**
   * Records the lag of a message. When two windows show that the base delay has risen, this returns
   * the rise, once. At all other times it returns 0.
   */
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
