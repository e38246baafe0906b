import type { Clock } from "../base/clock.ts";
import type { Link } from "../connect/link.ts";

/** How many turns of the event loop a runtime may need to hand over what a socket holds. */
const TURNS_PER_READ = 3;

/**
 * Puts off the goodbye on one link until the messages that had arrived before a graceful shutdown
 * have been read, so that they still run. They may lie in the socket because the thread was busy.
 */
export class CatchUp {
  readonly #link: Link;
  /** The count of reads that includes one which began after the shutdown did. */
  readonly #freshRead: number;
  #frames = 0;

  constructor(clock: Clock, link: Link) {
    this.#link = link;
    // The read in progress may have ended long ago, with only the first message.
    this.#freshRead = link.handshake.input.reads + 2;
    this.#endWhenQuiet(clock);
  }

  /** Ends the wait if this frame was the last that the socket held. */
  onFrame(): void {
    const { reads, drained } = this.#link.handshake.input;
    this.#frames++;
    if (drained && reads >= this.#freshRead) this.#link.sayGoodbye();
  }

  async #endWhenQuiet(clock: Clock): Promise<void> {
    const link = this.#link;
    const progress = (): number => this.#frames + link.handshake.input.reads;
    for (let before = NaN; before !== progress();) {
      before = progress();
      for (let turn = 0; turn < TURNS_PER_READ; turn++) await clock.nextTurn();
      if (link.catchUp !== this) return;
    }
    link.sayGoodbye();
  }
}
