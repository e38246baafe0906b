import { ConnectionType } from "../../base/connection_type.ts";
import type { Timer } from "../../base/timers.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import type { PendingRequest, SentRequests } from "../../node/pending.ts";
import type { AbortedRequest } from "../../wire/control_message.ts";
import type { Session } from "./session.ts";

/** A cancel that is not confirmed in this long, and two round trips, is held up by back pressure. */
const CONFIRM_MS = 10;

/** How many requests fit one control message. */
const BATCH = 256;

/** How long a side link is kept for more cancels. */
const SIDE_IDLE_MS = 5000;

/** Behind a load balancer, this many side links are dialled in the hope of the right process. */
const SIDE_DIALS = 8;

/**
 * Tells a process which requests were aborted. A cancel first takes its request's link. If the
 * peer is not reading that, it goes again on a side link, which nothing can hold up.
 */
export class Canceller {
  readonly #parts: Parts;
  readonly #session: Session;
  /** This turn's aborts, by the link that their requests took. */
  readonly #gathered = new Map<SentRequests, PendingRequest[]>();
  #unconfirmed = 0;
  #side: Promise<Link | undefined> | undefined;
  #sideTimer: Timer | undefined;

  constructor(parts: Parts, session: Session) {
    this.#parts = parts;
    this.#session = session;
  }

  get idle(): boolean {
    return this.#unconfirmed + this.#gathered.size === 0;
  }

  readonly cancel = (request: PendingRequest): void => {
    const sent = request.sent!;
    if (sent.incarnation === undefined) return;
    if (this.#gathered.size === 0) Promise.resolve().then(() => this.#flush());
    if (!this.#gathered.get(sent)?.push(request)) this.#gathered.set(sent, [request]);
  };

  #flush(): void {
    const { clock, local } = this.#parts;
    const links = this.#session.links.filter(({ ended }) => !ended);
    for (const [sent, requests] of this.#gathered) {
      while (requests.length > 0 && local.phase !== "closed") {
        const aborted = requests.splice(0, BATCH).map(({ entry }) => ({
          id: Number(entry.id),
          timeLeftMs: Math.max(0, Math.ceil(entry.deadline - clock.now())),
        }));
        this.#send(aborted, links.find((link) => link.sent === sent) ?? links[0]);
      }
    }
    this.#gathered.clear();
    this.#parts.progress.notify();
  }

  /** If no side link can be had, the handler runs until its deadline, as it would if the caller had died. */
  async #send(aborted: AbortedRequest[], link: Link | undefined): Promise<void> {
    const { timers, local } = this.#parts;
    this.#unconfirmed++;
    if (!await link?.cancel(aborted, CONFIRM_MS) && local.phase !== "closed") {
      const side = await (this.#side ??= this.#openSide());
      if (side === undefined) this.#side = undefined;
      side?.cancel(aborted, 0);
      timers.cancel(this.#sideTimer);
      this.#sideTimer = side && timers.after(SIDE_IDLE_MS, () => side.end());
    }
    this.#unconfirmed--;
    this.#parts.progress.notify();
  }

  async #openSide(): Promise<Link | undefined> {
    const writer = await this.#session.openSide(ConnectionType.URGENT, SIDE_DIALS).catch(() => {});
    const side = this.#side;
    writer?.link.observe({
      onChange: () => writer.link.ended && this.#side === side && (this.#side = undefined),
    });
    return writer?.link;
  }
}
