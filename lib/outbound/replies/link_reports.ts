import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import { NoticeKind } from "../../wire/notice.ts";
import type { WriteLoop } from "../writing/write_loop.ts";

/** How many closed links are remembered, and how many of each one's last replies, at least. */
const MAX_CLOSED = 512;
const MAX_REPLIES = 512;

/** A link that its dialler has lost is closed once it has brought nothing for this long. */
const QUIET_MS = 50;

/**
 * Tells a caller what became of a link that it has lost: how far it was read, and which requests
 * were answered on it. It does so only once the link is closed, and so is never read again.
 */
export class LinkReports {
  readonly #parts: Parts;
  /** By caller and number. The closed ones are the oldest first. */
  readonly #open = new Map<string, { link: Link; asker?: Link }>();
  readonly #closed = new Map<string, number[]>();

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Keeps the account of an accepted link, and answers the questions that come on it. */
  watch(writer: WriteLoop, caller: string): void {
    const { timers, settings } = this.#parts;
    const { link } = writer;
    const number = link.handshake.hello!.link;
    if (number === undefined) return;
    const key = `${caller} ${number}`;
    const entry: { link: Link; asker?: Link } = { link };
    const ids: number[] = [];
    let count = 0;
    writer.onWrite = ({ id }): void => {
      if (typeof id === "number" && id >>> 31 === 0) ids[count++ % MAX_REPLIES] = id;
    };
    this.#open.set(key, entry);
    link.observe({
      onNotice: ({ kind, values }) =>
        kind === NoticeKind.LOST && this.#ask(`${caller} ${values[0]}`, link),
      onClose: () => {
        const report = [number, link.frame, link.taken, ...ids];
        this.#open.delete(key);
        this.#closed.set(key, report);
        entry.asker?.say(NoticeKind.REPORT, ...report);
        if (this.#closed.size > MAX_CLOSED) this.#closed.delete(this.#closed.keys().next().value!);
        // Bound, so that the timer holds no link.
        timers.after(settings.timeouts.transferMs, this.#closed.delete.bind(this.#closed, key));
      },
    });
  }

  #ask(key: string, asker: Link): void {
    const [report, entry] = [this.#closed.get(key), this.#open.get(key)];
    if (report !== undefined) asker.say(NoticeKind.REPORT, ...report);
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
      if (progress() === before && !link.held) {
        link.close(new Error("the peer has lost the link"));
      }
    }
  }
}
