import type { Link } from "../../connect/link.ts";
import type { MessageId } from "../../message/message.ts";

/** The caller is asked to confirm what it has read each time this many replies have been written. */
const CONFIRM_EVERY = 2048;

/** The most ids that the links of one node keep together, and what each may keep beyond that. */
const MAX_SHARED_IDS = 2 ** 18;
const OWN_IDS = 512;

/** Counts the ids that all the links of one node keep. */
export interface IdCount {
  kept: number;
}

/**
 * The ids of the replies that were written on one link and that its caller may not have read. If
 * the link is lost, these are the requests that would otherwise wait for their deadlines.
 */
export class WrittenReplies {
  /** The oldest first. */
  readonly ids: number[] = [];
  readonly #all: IdCount;
  /** How many ids have been added, and how many had been when the caller was last asked. */
  #added = 0;
  #askedAt = 0;
  #asking = false;

  constructor(all: IdCount) {
    this.#all = all;
  }

  /** Notes a reply that is being written on `link`. */
  add(id: MessageId, link: Link): void {
    if (typeof id !== "number" || id >>> 31 !== 0) return;
    this.ids.push(id);
    this.#all.kept++;
    if (++this.#added % OWN_IDS !== 0) return;
    if (this.#all.kept > MAX_SHARED_IDS) this.keepLast(OWN_IDS);
    if (!this.#asking && this.#added - this.#askedAt >= CONFIRM_EVERY) this.#confirm(link);
  }

  /** Forgets all but the newest `count` ids. */
  keepLast(count: number): void {
    this.#all.kept -= this.ids.splice(0, Math.max(0, this.ids.length - count)).length;
  }

  async #confirm(link: Link): Promise<void> {
    this.#asking = true;
    this.#askedAt = this.#added;
    // The question is written after the frame that holds the present reply.
    if (await link.cancel([], Infinity)) this.keepLast(this.#added - this.#askedAt);
    this.#asking = false;
  }
}
