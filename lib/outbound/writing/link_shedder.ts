import { OverloadState } from "../../base/overload.ts";
import type { LagReport } from "../../wire/control_message.ts";
import type { OutboundMessage } from "../outbound_message.ts";
import type { SendQueue } from "./send_queue.ts";

/**
 * The fraction of a message's timeout that must remain when the peer reads the message, to leave
 * time for the handler and the reply. A message that would have less is "late".
 */
const MARGIN = 0.3;

/**
 * Overload is detected in two ways: the peer reports late messages, or this node sees them in its
 * own queue. The second way needs messages to have been late for this long, and some to have
 * expired in the queue meanwhile. The wait rules out a mere stall of this process, after which all
 * the late messages leave at once.
 */
const LATE_FOR_MS = 100;

/** The time constant of the moving average that estimates how fast the peer reads. */
const RATE_OVER_MS = 250;

/**
 * The backlog is the bytes that have been written and that the peer has not read. If the peer needs
 * no longer than this to read the backlog, the link will soon be idle. The only queued message is
 * then not shed (dropped), since that would just leave bandwidth unused.
 *
 * A lag report is also discarded once the peer should have finished reading the backlog this long
 * ago.
 */
const IDLE_MS = 50;

/** A lag report that is older than this is discarded. */
const REPORT_EXPIRY_MS = 1000;

/**
 * Sheds load on a link that has too little bandwidth for its traffic.
 *
 * Bytes that sit in the network and in socket buffers form a queue that the sender cannot see. So
 * while messages arrive with a delay, the peer sends LAG control messages that say how much it has
 * read. From these reports this class estimates when a message that is written now will be read.
 * Once overload is detected, it sheds the requests and replies that would be read too late.
 */
export class LinkShedder {
  /** The total payload bytes of all frames written on the link. The write loop adds to it. */
  written = 0;
  readonly overload: OverloadState = new OverloadState();
  readonly #hasMore: () => boolean;
  /**
   * The peer's last report, while messages lag. `read` is the total bytes that the peer had read,
   * and `stamp` is the peer's clock at that moment. `ageMs` is how long, by the peer's estimate,
   * the last message had been under way. `at` is the local time at which the report arrived.
   */
  #report: Readonly<{ read: number; stamp: number; ageMs: number; at: number }> | undefined;
  /** Exponentially decaying sums of bytes read and time taken. Their ratio is the reading rate. */
  #bytes = 0;
  #ms = 0;
  /**
   * When messages began to leave late, and the connection's count of expired messages at that time.
   */
  #late: { readonly since: number; readonly expired: number } | undefined;

  /** `hasMore` returns whether any message is waiting to be written. */
  constructor(hasMore: () => boolean) {
    this.#hasMore = hasMore;
  }

  /** Handles a LAG control message. `report` is `undefined` if messages no longer lag. */
  onLagReport(report: LagReport | undefined, now: number): void {
    const last = this.#report;
    this.#report = undefined;
    if (report === undefined) return this.onDrained();
    const { bytesRead: read, timestamp: stamp, lateTimeoutMs, ageMs = Infinity } = report;
    this.#report = { read, stamp, ageMs, at: now };
    this.overload.noteLate(lateTimeoutMs);
    if (last === undefined) return void (this.#bytes = this.#ms = 0);
    const ms = stamp - last.stamp >>> 0;
    const kept = Math.exp(-ms / RATE_OVER_MS);
    this.#bytes = kept * this.#bytes + Math.max(0, read - last.read);
    this.#ms = kept * this.#ms + ms;
  }

  /** Clears the overload, if the queues are empty and the peer reports no lag. */
  onDrained(): void {
    if (this.#report !== undefined || this.#hasMore()) return;
    this.overload.clear();
    this.#late = undefined;
  }

  /**
   * Whether to shed the queue's first message. `framed` is the number of bytes that precede it in
   * its frame. One-way messages and probes (the requests that check whether a link is alive) are
   * never shed.
   */
  shouldShed(queue: SendQueue, message: OutboundMessage, framed: number, now: number): boolean {
    const { deadline, timeoutMs, size, request, verb } = message;
    if (request === undefined ? !verb.isResponse : request.kind === "probe") return false;
    // The peer reports the end of the lag only when it reads another message. So discard the report
    // if the backlog should have been read by now, or if the report is old.
    if (this.#backlogMs(now) < -IDLE_MS || now - (this.#report?.at ?? now) > REPORT_EXPIRY_MS) {
      this.#report = undefined;
      this.overload.clear();
    }
    const leftWhenReadMs = deadline - now - this.#readInMs(framed + size, now);
    if (leftWhenReadMs >= MARGIN * timeoutMs) {
      this.#late = undefined;
      return false;
    }
    const expired = queue.budget.outcomes.expired.count;
    const late = this.#late ??= { since: now, expired };
    if (now - late.since > LATE_FOR_MS && expired > late.expired) this.overload.noteLate(timeoutMs);
    const othersWait = message.next !== undefined || this.#readInMs(framed, now) > IDLE_MS;
    return othersWait && this.overload.appliesTo(timeoutMs);
  }

  /**
   * Under overload, returns how much longer a request is expected to wait in the link than the
   * delay that the peer last measured. The peer would not account for that extra wait, so the
   * packer deducts it from the remaining time in the request's envelope.
   */
  unmeasuredWaitMs({ request, size }: OutboundMessage, framed: number, now: number): number {
    if (request === undefined || this.#report === undefined || !this.overload.detected) return 0;
    return Math.max(0, this.#readInMs(framed + size, now) - this.#report.ageMs);
  }

  /** Estimates how long the peer needs to read everything written so far, plus `more` bytes. */
  #readInMs(more: number, now: number): number {
    if (this.#report === undefined || this.#bytes === 0) return 0;
    return Math.max(0, this.#backlogMs(now)) + more * this.#ms / this.#bytes;
  }

  /**
   * Estimates how long the peer needs to read the backlog. Negative if it should be done already.
   */
  #backlogMs(now: number): number {
    const report = this.#report;
    if (report === undefined || this.#bytes === 0) return 0;
    return (this.written - report.read) * this.#ms / this.#bytes - (now - report.at);
  }
}
