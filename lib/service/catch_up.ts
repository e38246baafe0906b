import { type Clock, SystemClock } from "../base/clock.ts";
import type { Link, ReadObserver } from "../connect/link.ts";

/** How many times a runtime may have to poll a socket before it hands over what that holds. */
const POLLS_PER_READ = 3;

/** A runtime may take many turns in a row without polling its sockets, but polls them while it waits for a timer. */
const POLL_MS = 1;

/** How often a link is looked at while it waits for its backlog to run. */
const BACKLOG_CHECK_MS = 5;

/**
 * Puts off the goodbye on one link until the messages that had arrived before a graceful shutdown
 * have been read, so that they still run. They may lie in the socket because the thread was busy.
 */
export class CatchUp implements ReadObserver {
  readonly #link: Link;
  /** The count of reads that includes one which began after the shutdown did. */
  readonly #freshRead: number;
  readonly #beganAt: number;
  /** The sender's timestamp that corresponds to `#beganAt`, once a message has come. */
  #lastStamp: number | undefined;
  #frames = 0;

  constructor(clock: Clock, link: Link) {
    this.#link = link;
    this.#beganAt = clock.now();
    // The read in progress may have ended long ago, with only the first message.
    this.#freshRead = link.handshake.input.reads + 2;
    this.#endWhenQuiet(clock);
  }

  /** Ends the wait at the first message that was sent after the shutdown began. */
  onMessage(createdAt: number, before: Parameters<ReadObserver["onMessage"]>[1]): void {
    this.#lastStamp ??= (before.createdAt ?? createdAt) +
      Math.ceil(this.#beganAt - before.arrivedAt);
    const { reads } = this.#link.handshake.input;
    // A pause that was not noticed makes messages seem newer, so the first reads are always taken.
    if (reads > this.#freshRead && (createdAt - this.#lastStamp | 0) > 0) this.#link.sayGoodbye();
  }

  /** Ends the wait if this frame was the last that the socket held. */
  onFrame(): void {
    const { reads, drained } = this.#link.handshake.input;
    this.#frames++;
    if (drained && reads >= this.#freshRead) this.#link.sayGoodbye();
  }

  async #endWhenQuiet(clock: Clock): Promise<void> {
    const link = this.#link;
    const sleep = (ms: number): Promise<void> =>
      new Promise((resolve) => clock.schedule(ms, resolve));
    const progress = (): number => this.#frames + link.handshake.input.reads;
    for (let before = NaN; before !== progress() || link.pausedFor === "thread";) {
      before = progress();
      while (link.pausedFor === "thread" && link.catchUp === this) {
        await sleep(BACKLOG_CHECK_MS);
      }
      for (let poll = 0; poll < POLLS_PER_READ; poll++) {
        if (clock instanceof SystemClock) await sleep(POLL_MS);
        await clock.nextTurn();
      }
      if (link.catchUp !== this) return;
    }
    link.sayGoodbye();
  }
}
