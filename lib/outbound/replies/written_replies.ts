import { assertInvariant } from "../../base/assert.ts";
import type { Link } from "../../connect/link.ts";
import type { MessageId } from "../../message/message.ts";

/**
 * The caller is asked to confirm what it has read each time this many replies have been written.
 * The ids of confirmed replies need not be kept.
 */
const CONFIRM_EVERY = 2048;

/**
 * `MAX_SHARED_IDS` and `OWN_IDS` bound the memory that is kept for callers that never confirm.
 * While all the links of a node together keep more than `MAX_SHARED_IDS` ids, each link that is
 * still writing cuts its list back to the newest `OWN_IDS`.
 */
const MAX_SHARED_IDS = 2 ** 18;
const OWN_IDS = 512;

/** The total number of reply ids that all the links of one node keep. */
export interface IdCount {
  kept: number;
}

/**
 * The ids of the replies that were written on one link, and that the caller has not confirmed
 * reading. If the link is lost, these ids are reported to the caller. The caller can then fail the
 * requests whose replies never arrived, instead of waiting for their deadlines.
 */
export class WrittenReplies {
  /** In the order of writing, oldest first. */
  readonly ids: number[] = [];
  readonly #all: IdCount;
  /** How many ids have ever been added, and that count when confirmation was last requested. */
  #added = 0;
  #askedAt = 0;
  #asking = false;

  constructor(all: IdCount) {
    this.#all = all;
  }

  /** Records a reply that is being written on `link`. */
  add(id: MessageId, link: Link): void {
    // This library's callers generate 31-bit ids, so no other id needs to be reported.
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
    assertInvariant(
      this.#all.kept >= this.ids.length,
      "a node's count of ids includes each link's",
    );
  }

  async #confirm(link: Link): Promise<void> {
    this.#asking = true;
    this.#askedAt = this.#added;
    // An empty CANCEL asks only for an acknowledgement. It is written after the frame that holds
    // the current reply, so the acknowledgement covers every id that has been added so far.
    if (await link.cancel([], Infinity)) this.keepLast(this.#added - this.#askedAt);
    this.#asking = false;
  }
}
