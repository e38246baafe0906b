import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import { ControlKind, IDS_PER_REPORT, type LinkPosition } from "../../wire/control_message.ts";
import type { WriteLoop } from "../writing/write_loop.ts";
import { type IdCount, WrittenReplies } from "./written_replies.ts";

/** The most closed links whose reports are kept. Beyond that, the oldest report is discarded. */
const MAX_CLOSED = 512;

/**
 * When a dialler says that it has lost a link, meaning that the link has closed at the dialler's
 * end, this end closes the link as soon as nothing has been read from it for this long.
 */
const QUIET_MS = 50;

/** What was read and what was answered on a link that has closed. */
interface DeliveryReport {
  readonly linkNumber: number;
  /** The position of the first message that was never read. */
  readonly firstUnread: LinkPosition;
  readonly replies: WrittenReplies;
}

/**
 * Sends a report, split into as many REPORT messages as its ids need. The newest replies go first,
 * because they are the most likely to have been lost.
 */
function sendReport(
  requester: Link,
  { linkNumber, firstUnread, replies: { ids } }: DeliveryReport,
): void {
  for (let end = ids.length; end >= 0; end -= IDS_PER_REPORT) {
    const answeredIds = ids.slice(Math.max(0, end - IDS_PER_REPORT), end);
    requester.sendControl({ kind: ControlKind.REPORT, linkNumber, firstUnread, answeredIds });
  }
}

/**
 * Answers a caller that asks, with a LOST control message, about a link that it has lost. The
 * report says how far this node read that link, and which replies this node wrote to that link.
 * With that, the caller can fail the affected requests before their deadlines. A report is sent
 * only after this end has closed the link, so a message reported as unread can never run later.
 */
export class LinkReports {
  readonly #parts: Parts;
  /**
   * The open links, keyed by caller and link number. `requester` is the link on which the caller
   * has asked for the report, if it has.
   */
  readonly #open = new Map<string, { link: Link; requester?: Link }>();
  /** The reports of closed links, with the same keys, oldest first. */
  readonly #closed = new Map<string, DeliveryReport>();
  readonly #ids: IdCount = { kept: 0 };

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /**
   * Starts to record the replies on an accepted link, and handles LOST and RETIRED messages on it.
   */
  watch(writer: WriteLoop, caller: string): void {
    const { link } = writer;
    const number = link.handshake.hello!.link;
    if (number === undefined) return;
    const key = `${caller} ${number}`;
    const entry: { link: Link; requester?: Link } = { link };
    const replies = new WrittenReplies(this.#ids);
    writer.onWrite = ({ id }): void => replies.add(id, link);
    this.#open.set(key, entry);
    link.observe({
      onControl: (message) => {
        if (message.kind === ControlKind.LOST) {
          this.#onReportRequest(`${caller} ${message.linkNumber}`, link);
        }
        // The caller has given that link up. Marking it overdue keeps replies off it until
        // something arrives on it again.
        if (message.kind === ControlKind.RETIRED) {
          this.#open.get(`${caller} ${message.linkNumber}`)?.link.on("overdue");
        }
      },
      onClose: () => {
        const firstUnread = { frame: link.frame, index: link.messagesRead };
        const report = { linkNumber: number, firstUnread, replies };
        this.#open.delete(key);
        this.#remember(key, report);
        if (entry.requester !== undefined) sendReport(entry.requester, report);
      },
    });
  }

  #remember(key: string, report: DeliveryReport): void {
    const { timers, settings } = this.#parts;
    this.#forget(key);
    this.#closed.set(key, report);
    if (this.#closed.size > MAX_CLOSED) this.#forget(this.#closed.keys().next().value!);
    // Use `bind` and not a closure, which would keep the report alive until the timer fires.
    timers.after(settings.timeouts.transferMs, this.#forget.bind(this, key));
  }

  #forget(key: string): void {
    this.#closed.get(key)?.replies.keepLast(0);
    this.#closed.delete(key);
  }

  #onReportRequest(key: string, requester: Link): void {
    const [report, entry] = [this.#closed.get(key), this.#open.get(key)];
    if (report !== undefined) sendReport(requester, report);
    if (entry === undefined) return;
    if (entry.requester === undefined) this.#closeWhenQuiet(entry.link);
    entry.requester = requester;
  }

  /**
   * Closes a link once nothing has been read from it for `QUIET_MS`. While reading is paused the
   * link stays open, so that the messages that have already arrived are still read.
   */
  async #closeWhenQuiet(link: Link): Promise<void> {
    const { timers, local } = this.#parts;
    const progress = (): string => `${link.heardAt} ${link.frame} ${link.messagesRead}`;
    while (!link.closed && local.phase !== "closed") {
      const before = progress();
      await timers.sleep(QUIET_MS);
      if (progress() === before && !link.readPaused) {
        link.close(new Error("the peer has lost the link"));
      }
    }
  }
}
