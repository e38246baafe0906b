import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";
import { ControlKind } from "../../wire/control_message.ts";
import { DelayFloor } from "./delay_floor.ts";
import { DRIFT } from "./message_age.ts";

type Needs = Uses<"clock" | "timers">;

/** Messages that take this much longer than the quickest did are lagging. */
const LAG_MS = 20;
const REPORT_EVERY_MS = 25;

/** Reports cost a write each, so they begin only once a message has lagged for this share of its life. */
const LAG_SHARE = 0.05;

/** No link is so thin that a frame which comes in one piece after this long has been queued. */
const SILENCE_MS = 1000;

/**
 * Tells a sender how far its messages have been read, for as long as they lag. What lies in a thin
 * link or in the sockets at its ends is out of the sender's sight, and no less a queue.
 */
export class LagReporter {
  readonly #parts: Needs;
  readonly #link: Link;
  /** The bytes of the frames so far. */
  #bytes = 0;
  #reads = 0;
  /** How long the connection was silent before this frame. */
  #silentMs = 0;
  /** By how much the last message lagged, and whether that was much more than the one before. */
  #lagMs = 0;
  #jumped = false;
  /** When the last message would have been read if it had been as quick as the quickest. */
  #dueAt = 0;
  #createdAt: number;
  /** Unset while messages do not lag. */
  #reportedAt: number | undefined = undefined;
  #lateTimeoutMs = 0;
  /** How long the last message had waited in the socket. That is the part of its lag that counts as age. */
  #ageMs = 0;
  #reportedBytes = 0;
  #following = false;
  readonly #floor = new DelayFloor();

  constructor(parts: Needs, link: Link, stamp: number) {
    this.#parts = parts;
    this.#link = link;
    this.#createdAt = stamp;
    this.#dueAt = link.openedAt;
  }

  onFrame(bytes: number, now: number, askedAt: number): void {
    const { reads } = this.#link.handshake.input;
    this.#silentMs = reads - this.#reads === 1 ? now - askedAt : 0;
    this.#reads = reads;
    this.#bytes += bytes;
  }

  /** Notes an envelope, after which its frame has `unread` bytes of other messages. */
  onMessage(
    createdAt: number,
    timeoutMs: number,
    ageMs: number,
    unread: number,
    now: number,
  ): void {
    this.#ageMs = ageMs;
    const gapMs = createdAt - this.#createdAt | 0;
    const drift = this.#reportedAt === undefined ? DRIFT : 0;
    this.#createdAt = createdAt;
    this.#dueAt = Math.min(now, this.#dueAt + gapMs * (1 + drift));
    // A sender that was suspended makes the lag jump once, and a thin link makes it go on growing.
    const jumped = now - this.#dueAt - this.#lagMs > LAG_MS;
    const once = jumped && !this.#jumped;
    if (this.#silentMs > (once ? this.#lagMs + LAG_MS : SILENCE_MS)) this.#dueAt = now;
    this.#jumped = jumped;
    this.#silentMs = 0;
    if (this.#reportedAt !== undefined) {
      this.#dueAt += this.#floor.riseMs(now - this.#dueAt, timeoutMs, now);
    }
    this.#lagMs = now - this.#dueAt;
    const startMs = this.#reportedAt === undefined ? timeoutMs * LAG_SHARE : 0;
    if (this.#lagMs > Math.max(LAG_MS, startMs)) {
      this.#reportedAt ??= -Infinity;
      if (this.#lagMs >= timeoutMs) this.#lateTimeoutMs = Math.max(this.#lateTimeoutMs, timeoutMs);
      this.report(unread, now);
    } else if (this.#reportedAt !== undefined) {
      this.#reportedAt = undefined;
      this.#lateTimeoutMs = 0;
      this.#link.sendControl({ kind: ControlKind.LAG });
    }
  }

  /** Reports, if messages lag and a report is due. */
  report(unread: number, now: number): void {
    if (this.#reportedAt === undefined) return;
    this.#followUp();
    if (now - this.#reportedAt < REPORT_EVERY_MS || this.#link.controlQueue.length > 0) return;
    this.#reportedAt = now;
    this.#reportedBytes = this.#bytes - unread;
    const report = {
      bytesRead: this.#reportedBytes,
      timestamp: Math.round(now) >>> 0,
      lateTimeoutMs: Math.min(this.#lateTimeoutMs, 2 ** 31),
      ageMs: Math.min(Math.round(this.#ageMs), 2 ** 31),
    };
    this.#link.sendControl({ kind: ControlKind.LAG, report });
    this.#lateTimeoutMs = 0;
  }

  /** Reports the end of a backlog, which the sender would otherwise take for unread. */
  #followUp(): void {
    if (this.#following) return;
    this.#following = true;
    this.#parts.timers.after(2 * REPORT_EVERY_MS, () => {
      this.#following = false;
      const { closed, readPaused } = this.#link;
      if (closed || this.#reportedBytes === this.#bytes) return;
      if (readPaused) this.#followUp();
      else this.report(0, this.#parts.clock.now());
    });
  }
}
