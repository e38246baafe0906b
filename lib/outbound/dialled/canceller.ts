import { ConnectionType } from "../../base/connection_type.ts";
import type { Timer } from "../../base/timers.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import type { PendingRequest, SentRequests } from "../../node/pending.ts";
import type { AbortedRequest } from "../../wire/control_message.ts";
import type { Session } from "./session.ts";

/**
 * If the peer has not confirmed a cancel within this time plus two round trips, the cancel is
 * assumed to be stuck behind backpressure.
 */
const CONFIRM_MS = 10;

/** The most requests in one CANCEL, which keeps it under the size limit of a control message. */
const REQUESTS_PER_CANCEL = 256;

/**
 * How long a side link (see `Canceller`) is kept open after its last cancel, in case more follow.
 */
const SIDE_IDLE_MS = 5000;

/**
 * Behind a load balancer, a dial may reach another process. Only the process that has the request
 * can cancel it, so a side link gets this many tries to reach that process.
 */
const SIDE_DIALS = 8;

/**
 * Tells a session's remote process which requests were aborted, so that it can stop their handlers.
 * A CANCEL is first sent on the link that carried the request. If the peer is not reading that
 * link, the CANCEL is sent again on a side link: an extra socket on which this class sends only
 * control messages, and which is therefore free of backpressure.
 */
export class Canceller {
  readonly #parts: Parts;
  readonly #session: Session;
  /** The aborted requests to send in the next microtask, grouped by the link that carried them. */
  readonly #gathered = new Map<SentRequests, PendingRequest[]>();
  /** How many CANCELs still wait for the peer's confirmation or for a side link. */
  #unconfirmed = 0;
  /** The side link, from when its dial begins until the link ends. */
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
        const aborted = requests.splice(0, REQUESTS_PER_CANCEL).map(({ entry }) => ({
          id: Number(entry.id),
          timeLeftMs: Math.max(0, Math.ceil(entry.deadline - clock.now())),
        }));
        this.#send(aborted, links.find((link) => link.sent === sent) ?? links[0]);
      }
    }
    this.#gathered.clear();
    this.#parts.progress.notify();
  }

  /**
   * Sends one CANCEL. If that needs a side link and none can be opened, the handlers run until
   * their deadlines, as they would if the caller had died.
   */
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
