import { type Clock, SystemClock } from "../base/clock.ts";
import type { Link, ReadObserver } from "../connect/link.ts";

/**
 * The number of times that a runtime may have to poll a socket before it delivers the socket's
 * data.
 */
const POLLS_PER_READ = 3;

/**
 * How long to sleep in order to force a poll. A runtime may run many event-loop iterations without
 * polling its sockets, but it always polls them while it waits for a timer.
 */
const POLL_MS = 1;

/**
 * How often to check a link whose reading is paused because it is waiting for a time slice, its
 * share of the JavaScript thread.
 */
const BACKLOG_CHECK_MS = 5;

/**
 * Delays the goodbye (the announcement of a graceful shutdown) on one link (an established socket),
 * until the messages that arrived before the shutdown began have been read. Such messages may still
 * be in the socket's buffer because the thread was busy, and they should run instead of being
 * refused.
 */
export class CatchUp implements ReadObserver {
  readonly #link: Link;
  /**
   * The number of the first read of the socket that is sure to have started after the shutdown
   * began. Reads are numbered by the link's count of completed reads.
   */
  readonly #freshRead: number;
  readonly #beganAt: number;
  /**
   * The time at which the shutdown began, converted to the sender's clock. It is estimated when the
   * first message is read.
   */
  #beganAtOnSenderClock: number | undefined;
  #frames = 0;

  constructor(clock: Clock, link: Link) {
    this.#link = link;
    this.#beganAt = clock.now();
    // Add 2 and not 1, to skip the read that is in progress. The runtime may have filled that read
    // long ago, with only the first of the waiting messages, and not delivered it yet.
    this.#freshRead = link.handshake.input.reads + 2;
    this.#endWhenQuiet(clock);
  }

  /**
   * Sends the goodbye at the first message that was sent after the shutdown began. `createdAt` is
   * the message's timestamp on the sender's clock, and `before` describes the previous message.
   */
  onMessage(createdAt: number, before: Parameters<ReadObserver["onMessage"]>[1]): void {
    this.#beganAtOnSenderClock ??= (before.createdAt ?? createdAt) +
      Math.ceil(this.#beganAt - before.arrivedAt);
    const { reads } = this.#link.handshake.input;
    // If this process was frozen, it recorded the previous message's arrival late. The estimate above
    // is then too early, and old messages seem to have been sent after the shutdown began. So the
    // timestamps are ignored up to and including the read `#freshRead`.
    if (reads > this.#freshRead && (createdAt - this.#beganAtOnSenderClock | 0) > 0) {
      this.#link.sendGoodbye();
    }
  }

  /** Sends the goodbye if a read that started after the shutdown began has emptied the socket. */
  onFrame(): void {
    const { reads, drained } = this.#link.handshake.input;
    this.#frames++;
    if (drained && reads >= this.#freshRead) this.#link.sendGoodbye();
  }

  /**
   * Sends the goodbye once polling the socket yields nothing new, and the link is not waiting for a
   * time slice.
   */
  async #endWhenQuiet(clock: Clock): Promise<void> {
    const link = this.#link;
    // No timer may outlive the shutdown, so the loop stops for good when the link closes.
    let cancelSleep: (() => void) | undefined;
    link.observe({ onClose: () => cancelSleep?.() });
    const sleep = (ms: number): Promise<void> =>
      new Promise((resolve) => {
        if (!link.closed) cancelSleep = clock.schedule(ms, resolve);
      });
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
    link.sendGoodbye();
  }
}
