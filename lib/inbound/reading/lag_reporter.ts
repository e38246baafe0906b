import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";
import { ControlKind } from "../../wire/control_message.ts";
import { DelayFloor } from "./delay_floor.ts";
import { DRIFT } from "./message_age.ts";

type Needs = Uses<"clock" | "timers">;

/** A message is lagging if it took this much longer to be read than the quickest message did. */
const LAG_MS = 20;
/** The shortest time between two reports on one link. */
const REPORT_EVERY_MS = 25;

/**
 * Each report costs a write, so reports begin only once a message lags by this share of its
 * timeout.
 */
const LAG_SHARE = 0.05;

/**
 * If a whole frame arrives in a single read after this much silence, it was not queued in the
 * network. Even a very low-bandwidth link would have delivered some bytes in that time.
 */
const SILENCE_MS = 1000;

/**
 * Sends LAG control messages, which tell a sender how many of its bytes this node has read. Data
 * that is queued in a low-bandwidth link or in socket buffers (bufferbloat) is invisible to the
 * sender, which needs these reports to decide when to shed load, that is, to drop messages that
 * would arrive too late.
 *
 * Reports are sent while messages lag, and one empty LAG message is sent when the lag ends. A
 * message's lag is its queueing delay: how much longer it took from its creation to its read than
 * the quickest message did. The lag is computed from differences between timestamps, so the two
 * nodes' clocks need not agree.
 */
export class LagReporter {
  readonly #parts: Needs;
  readonly #link: Link;
  /** The payload bytes of all the frames received so far. */
  #bytes = 0;
  /** How many reads of the socket there had been at the previous frame. */
  #reads = 0;
  /**
   * How long the loop waited for the current frame if it came in a single read, and otherwise 0.
   */
  #silentMs = 0;
  /** The lag of the last message. */
  #lagMs = 0;
  /** Whether the lag rose by more than `LAG_MS` between the last two messages. */
  #jumped = false;
  /** When the last message would have been read if it had had no lag. */
  #dueAt = 0;
  /** The sender's timestamp on the last message. */
  #createdAt: number;
  /** When the last report was sent. It is undefined while messages do not lag. */
  #reportedAt: number | undefined = undefined;
  /**
   * The longest timeout among the messages that have lagged by more than their whole timeout since
   * the last report, or 0 if no message has. It tells the sender which messages are at risk.
   */
  #lateTimeoutMs = 0;
  /**
   * How long the last message waited in this node's socket. This node has already taken that part
   * of the lag off the message's timeout.
   */
  #ageMs = 0;
  #reportedBytes = 0;
  #followUpScheduled = false;
  readonly #floor = new DelayFloor();

  /**
   * `stamp` is the time on the sender's clock that its handshake carried. Lags are measured from
   * it.
   */
  constructor(parts: Needs, link: Link, stamp: number) {
    this.#parts = parts;
    this.#link = link;
    this.#createdAt = stamp;
    this.#dueAt = link.openedAt;
  }

  /** Records a frame of `bytes` bytes, for which the read loop began to wait at `askedAt`. */
  onFrame(bytes: number, now: number, askedAt: number): void {
    const { reads } = this.#link.handshake.input;
    this.#silentMs = reads - this.#reads === 1 ? now - askedAt : 0;
    this.#reads = reads;
    this.#bytes += bytes;
  }

  /**
   * Updates the lag from a message's timestamp, `createdAt`, and sends a report if one is due.
   * `unread` is how many bytes of other messages follow in the same frame.
   */
  onMessage(
    createdAt: number,
    timeoutMs: number,
    ageMs: number,
    unread: number,
    now: number,
  ): void {
    this.#ageMs = ageMs;
    // Without lag, this message would be read as long after the previous one as it was created
    // after it. `| 0` handles the wrap-around of 32-bit timestamps. Clock drift is allowed for only
    // while no lag is being reported.
    const gapMs = createdAt - this.#createdAt | 0;
    const drift = this.#reportedAt === undefined ? DRIFT : 0;
    this.#createdAt = createdAt;
    this.#dueAt = Math.min(now, this.#dueAt + gapMs * (1 + drift));
    // Two things raise the lag. A queue on a low-bandwidth link makes it grow from message to
    // message, while bytes keep arriving. A sender that was suspended makes it jump once, after a
    // silence. Only the queue should be reported, so the lag is reset to 0 after a long enough
    // silence. For a single jump, the silence must exceed the previous lag by `LAG_MS`. Otherwise
    // it must exceed `SILENCE_MS`.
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
      // A LAG message without a report says that messages no longer lag.
      this.#link.sendControl({ kind: ControlKind.LAG });
    }
  }

  /**
   * Sends a report if messages lag and a report is due. `unread` is how many bytes at the end of
   * the current frame have not been processed yet. The report leaves them out of its count.
   */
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

  /**
   * Schedules one more report. Without it, the sender would never learn that the last messages of a
   * backlog have been read.
   */
  #followUp(): void {
    if (this.#followUpScheduled) return;
    this.#followUpScheduled = true;
    this.#parts.timers.after(2 * REPORT_EVERY_MS, () => {
      this.#followUpScheduled = false;
      const { closed, readPaused } = this.#link;
      if (closed || this.#reportedBytes === this.#bytes) return;
      if (readPaused) this.#followUp();
      else this.report(0, this.#parts.clock.now());
    });
  }
}
