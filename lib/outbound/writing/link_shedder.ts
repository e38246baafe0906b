import { OverloadState } from "../../base/overload.ts";
import type { LagReport } from "../../wire/control_message.ts";
import type { OutboundMessage } from "../outbound_message.ts";
import type { SendQueue } from "./send_queue.ts";

/** The share of a message's life that is kept for its handler and its reply. */
const MARGIN = 0.3;

/** Messages must leave late for this long to show overload. After a stall, all leave at once. */
const LATE_FOR_MS = 100;

/** The rate of a link is an average over about this long. */
const RATE_OVER_MS = 250;

/** A link that holds no more than this is about to idle. */
const IDLE_MS = 50;

/** A report that is older than this says nothing. */
const LAPSE_MS = 1000;

/**
 * Knows how long a message that is written now will take to be read, from the peer's reports, and
 * says which to shed because they would come too late.
 */
export class LinkShedder {
  /** The bytes of the frames that were written. */
  written = 0;
  readonly overload: OverloadState = new OverloadState();
  readonly #hasMore: () => boolean;
  /** The peer's last report, while it says that messages lag. */
  #report: Readonly<{ read: number; stamp: number; ageMs: number; at: number }> | undefined;
  /** Recent progress, of which older parts count for less. */
  #bytes = 0;
  #ms = 0;
  /** Since when messages have been leaving late, and how many had expired by then. */
  #late: { readonly since: number; readonly expired: number } | undefined;

  /** `hasMore` says whether messages wait to be written. */
  constructor(hasMore: () => boolean) {
    this.#hasMore = hasMore;
  }

  /** Takes the report of a LAG control message, or `undefined` if messages are no longer late. */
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

  /** Ends the overload, if nothing waits in the queue or on the way. */
  onDrained(): void {
    if (this.#report !== undefined || this.#hasMore()) return;
    this.overload.clear();
    this.#late = undefined;
  }

  /** Whether to shed the queue's first message, which would follow `framed` bytes in its frame. */
  sheds(queue: SendQueue, message: OutboundMessage, framed: number, now: number): boolean {
    const { deadline, timeoutMs, size, request, verb } = message;
    if (request === undefined ? !verb.isResponse : request.kind === "probe") return false;
    // A peer that has nothing left to read cannot say so.
    if (this.#aheadMs(now) < -IDLE_MS || now - (this.#report?.at ?? now) > LAPSE_MS) {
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

  /** Under overload, how much of a request's wait in the link its peer will not see as age. */
  unseenMs({ request, size }: OutboundMessage, framed: number, now: number): number {
    if (request === undefined || this.#report === undefined || !this.overload.detected) return 0;
    return Math.max(0, this.#readInMs(framed + size, now) - this.#report.ageMs);
  }

  /** How long it will be until the peer has read all that was written, and `more`. */
  #readInMs(more: number, now: number): number {
    if (this.#report === undefined || this.#bytes === 0) return 0;
    return Math.max(0, this.#aheadMs(now)) + more * this.#ms / this.#bytes;
  }

  /** The same with nothing more. It is less than 0 once that time has passed. */
  #aheadMs(now: number): number {
    const report = this.#report;
    if (report === undefined || this.#bytes === 0) return 0;
    return (this.written - report.read) * this.#ms / this.#bytes - (now - report.at);
  }
}
