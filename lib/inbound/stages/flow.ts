import { FairFlow } from "../../base/fair_queue.ts";
import { type Linked, List } from "../../base/list.ts";
import { AbortRate } from "./abort_rate.ts";
import { OverloadDetector } from "./overload_detector.ts";

/**
 * Reading is paused while a link has several messages waiting for the thread, and they hold more
 * than this many bytes. Later messages stay in the socket, so that TCP backpressure slows the
 * sender before its messages have waited for long.
 */
const READ_AHEAD_BYTES = 256 * 1024;

/**
 * Measures the service rate of a queue, as the time from the start of one handler to the start of
 * the next, while messages are waiting.
 */
export class StartInterval {
  /** An exponential moving average of the time from one start to the next. */
  meanMs = 0;
  #lastStartAt = -Infinity;

  /** Records the start of a message that has waited since `queuedAt`. */
  observe(queuedAt: number, timeoutMs: number, now: number): void {
    const intervalMs = now - Math.max(queuedAt, this.#lastStartAt);
    // The sample is capped, so that one long stall does not distort the average for long.
    const sampleMs = Math.min(intervalMs, timeoutMs / 4);
    this.meanMs += (sampleMs - this.meanMs) / 32;
    this.#lastStartAt = now;
  }
}

/** The state that a queue keeps for one waiting message. */
export interface Ticket<Message extends Linked<Message>> {
  readonly flow: Flow<Message>;
  readonly queuedAt: number;
  /**
   * Whether more data had already arrived behind the message on its link when it was read. If so,
   * other messages were waiting in the socket, even if this message is alone in its queue.
   */
  readonly followed: boolean;
  /**
   * The estimated run time that was counted against the flow's fair share when the message took a
   * concurrency slot.
   */
  chargedMs: number;
}

/**
 * A flow of a fair queue: messages from one peer that wait in one `WaitQueue`, in their order of
 * arrival. A peer has up to three flows in a queue, so that its urgent messages need not wait
 * behind its other messages. A flow also keeps the evidence of overload that concerns its own
 * messages.
 */
export class Flow<Message extends Linked<Message>> extends FairFlow {
  readonly messages: List<Message> = new List();
  size = 0;
  /** The permits (bytes of the memory budget) that the waiting messages hold. */
  bytes = 0;
  /** Callbacks that resume the read loops which have paused because the flow is too long. */
  readonly #pausedReaders: (() => void)[] = [];
  readonly interval: StartInterval = new StartInterval();
  /**
   * Tracks the flow's requests that expired or were shed (refused under overload). They show that
   * the peer asks for more than its fair share. `losses.isDetected` is true for about one timeout
   * after the latest such request.
   */
  readonly losses: OverloadDetector = new OverloadDetector();
  /**
   * Tracks the requests that were aborted while they waited. The time for which each had waited is
   * recorded as its timeout, because that is how long its caller was really willing to wait.
   */
  readonly aborts: OverloadDetector = new OverloadDetector();
  readonly abortRate: AbortRate = new AbortRate();

  /**
   * Whether the flow holds so much that its link should pause reading. This is never true of a flow
   * with a single message, however large.
   */
  get exceedsReadAhead(): boolean {
    return this.bytes > READ_AHEAD_BYTES && this.size > 1;
  }

  /** Returns a promise that resolves at the next call of `resumeReaders`. */
  pauseReader(): Promise<void> {
    return new Promise((resolve) => this.#pausedReaders.push(resolve));
  }

  resumeReaders(): void {
    while (this.#pausedReaders.length > 0) this.#pausedReaders.pop()!();
  }
}
