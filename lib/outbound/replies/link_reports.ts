import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import { ControlKind, IDS_PER_REPORT, type LinkPosition } from "../../wire/control_message.ts";
import type { WriteLoop } from "../writing/write_loop.ts";
import { type IdCount, WrittenReplies } from "./written_replies.ts";

/** How many closed links are remembered. */
const MAX_CLOSED = 512;

/** A link that its dialler has lost is closed once it has brought nothing for this long. */
const QUIET_MS = 50;

/** What became of a closed link. */
interface DeliveryReport {
  readonly linkNumber: number;
  /** The position of the first message that was never read. */
  readonly firstUnread: LinkPosition;
  readonly replies: WrittenReplies;
}

/** Sends a report in as many parts as its ids need. The newest replies go first, as the likeliest to be lost. */
function sendReport(
  asker: Link,
  { linkNumber, firstUnread, replies: { ids } }: DeliveryReport,
): void {
  for (let end = ids.length; end >= 0; end -= IDS_PER_REPORT) {
    const answeredIds = ids.slice(Math.max(0, end - IDS_PER_REPORT), end);
    asker.sendControl({ kind: ControlKind.REPORT, linkNumber, firstUnread, answeredIds });
  }
}

/**
 * Tells a caller what became of a link that it has lost: how far it was read, and which requests
 * were answered on it. It does so only once the link is closed, and so is never read again.
 */
export class LinkReports {
  readonly #parts: Parts;
  /** By caller and number. The closed ones are the oldest first. */
  readonly #open = new Map<string, { link: Link; asker?: Link }>();
  readonly #closed = new Map<string, DeliveryReport>();
  readonly #ids: IdCount = { kept: 0 };

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Keeps the account of an accepted link, and answers the questions that come on it. */
  watch(writer: WriteLoop, caller: string): void {
    const { link } = writer;
    const number = link.handshake.hello!.link;
    if (number === undefined) return;
    const key = `${caller} ${number}`;
    const entry: { link: Link; asker?: Link } = { link };
    const replies = new WrittenReplies(this.#ids);
    writer.onWrite = ({ id }): void => replies.add(id, link);
    this.#open.set(key, entry);
    link.observe({
      onControl: (message) => {
        if (message.kind === ControlKind.LOST) this.#ask(`${caller} ${message.linkNumber}`, link);
        // An overdue link is given no replies until something arrives on it.
        if (message.kind === ControlKind.RETIRED) {
          this.#open.get(`${caller} ${message.linkNumber}`)?.link.on("overdue");
        }
      },
      onClose: () => {
        const firstUnread = { frame: link.frame, index: link.taken };
        const report = { linkNumber: number, firstUnread, replies };
        this.#open.delete(key);
        this.#remember(key, report);
        if (entry.asker !== undefined) sendReport(entry.asker, report);
      },
    });
  }

  #remember(key: string, report: DeliveryReport): void {
    const { timers, settings } = this.#parts;
    this.#forget(key);
    this.#closed.set(key, report);
    if (this.#closed.size > MAX_CLOSED) this.#forget(this.#closed.keys().next().value!);
    // The function is bound, so that the timer does not hold the report.
    timers.after(settings.timeouts.transferMs, this.#forget.bind(this, key));
  }

  #forget(key: string): void {
    this.#closed.get(key)?.replies.keepLast(0);
    this.#closed.delete(key);
  }

  #ask(key: string, asker: Link): void {
    const [report, entry] = [this.#closed.get(key), this.#open.get(key)];
    if (report !== undefined) sendReport(asker, report);
    if (entry === undefined) return;
    if (entry.asker === undefined) this.#closeWhenQuiet(entry.link);
    entry.asker = asker;
  }

  /** Messages that have arrived are read first, however long back pressure holds them. */
  async #closeWhenQuiet(link: Link): Promise<void> {
    const { timers, local } = this.#parts;
    const progress = (): string => `${link.heardAt} ${link.frame} ${link.taken}`;
    while (!link.closed && local.phase !== "closed") {
      const before = progress();
      await timers.sleep(QUIET_MS);
      if (progress() === before && !link.readPaused) {
        link.close(new Error("the peer has lost the link"));
      }
    }
  }
}
