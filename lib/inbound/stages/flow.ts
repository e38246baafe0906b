import { FairFlow } from "../../base/fair_queue.ts";
import { type Linked, List } from "../../base/list.ts";
import { AbortRate } from "./abort_rate.ts";
import { OverloadDetector } from "./overload_detector.ts";

/**
 * A connection reads this far ahead of the thread. The rest stays in the socket, so that TCP slows a
 * sender down before its messages have waited for long.
 */
const READ_AHEAD_BYTES = 256 * 1024;

/** The pace at which messages leave a queue while it has a backlog. */
export class StartInterval {
  /** A moving average of the time from one start to the next. */
  meanMs = 0;
  #lastStartAt = -Infinity;

  /** Records the start of a message that has waited since `queuedAt`. */
  observe(queuedAt: number, timeoutMs: number, now: number): void {
    const intervalMs = now - Math.max(queuedAt, this.#lastStartAt);
    // One long pause must not stand for the pace of all that follow it.
    const sampleMs = Math.min(intervalMs, timeoutMs / 4);
    this.meanMs += (sampleMs - this.meanMs) / 32;
    this.#lastStartAt = now;
  }
}

/** What a queue notes about one waiting message. */
export interface Ticket<Message extends Linked<Message>> {
  readonly flow: Flow<Message>;
  readonly queuedAt: number;
  /** Whether more had arrived behind the message on its connection when it was read. */
  readonly followed: boolean;
  /** The run time that the flow was charged in advance for the message's place. */
  chargedMs: number;
}

/** The messages that one peer has waiting in one queue, in their order of arrival. */
export class Flow<Message extends Linked<Message>> extends FairFlow {
  readonly messages: List<Message> = new List();
  size = 0;
  /** The permits of its messages. */
  bytes = 0;
  /** The read loops that have paused until the flow is short again. */
  readonly #pausedReaders: (() => void)[] = [];
  readonly interval: StartInterval = new StartInterval();
  /** The flow's own losses. They show that this peer asks for more than its share. */
  readonly losses: OverloadDetector = new OverloadDetector();
  /** The requests that were aborted while they waited, each with its age as its timeout. */
  readonly aborts: OverloadDetector = new OverloadDetector();
  readonly abortRate: AbortRate = new AbortRate();

  /** Whether it holds as much as its connection should read ahead. */
  get long(): boolean {
    return this.bytes > READ_AHEAD_BYTES && this.size > 1;
  }

  /** Resolves at the next `resumeReaders`. */
  pauseReader(): Promise<void> {
    return new Promise((resolve) => this.#pausedReaders.push(resolve));
  }

  resumeReaders(): void {
    while (this.#pausedReaders.length > 0) this.#pausedReaders.pop()!();
  }
}
