/** After this many bytes that were read without a wait, other connections get a turn. */
const SMALL_BYTES_PER_TURN = 120 * 1024;
const LARGE_BYTES_PER_TURN = 1100 * 1024;

/** A transport's wait may be no turn of the event loop, so waits only put a turn off this long. */
const MAX_SHARES = 8;

/** Says when a connection has read so much that timers and other connections must have a turn. */
export class FairShare {
  #sinceWait = 0;
  #sinceTurn = 0;

  /** Counts a frame. `willWait` says that the socket has nothing more. True if a turn is due. */
  spend(bytes: number, selfContained: boolean, willWait: boolean): boolean {
    const shares = bytes / (selfContained ? SMALL_BYTES_PER_TURN : LARGE_BYTES_PER_TURN);
    this.#sinceWait = willWait ? 0 : this.#sinceWait + shares;
    this.#sinceTurn += shares;
    if (this.#sinceWait < 1 && this.#sinceTurn < MAX_SHARES) return false;
    this.#sinceWait = this.#sinceTurn = 0;
    return true;
  }
}
