import type { ConnectionType } from "../../base/connection_type.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { List } from "../../base/list.ts";
import type { Dialled } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import type { SentRequests } from "../../node/pending.ts";
import {
  ControlKind,
  type ControlMessage,
  IDS_PER_REPORT,
  type LinkPosition,
} from "../../wire/control_message.ts";

const { CLOSED } = RequestFailureReason;

/** A duplex link of the session, and what is known of its end. */
interface Tracked {
  readonly link: Link;
  closedAt?: number;
  /** Whether the whole of the peer's report has come. */
  reported?: boolean;
}

/**
 * The requests of a session that have left. A reply belongs to a process and not to a link, so they
 * fail early only when that is gone, or has said that it never read them or lost their replies.
 */
export class InFlight {
  readonly #parts: Parts;
  readonly #cancel: SentRequests["cancel"];
  /** Its duplex links by number: those that are open, and closed ones that may still matter. */
  readonly #links = new Map<number, Tracked>();
  /** The number of the link of each type that was cut and has no successor yet. The peer may think it open. */
  readonly #retired = new Map<ConnectionType, number>();

  constructor(parts: Parts, cancel: SentRequests["cancel"]) {
    this.#parts = parts;
    this.#cancel = cancel;
  }

  /** Whether a link has broken since the oldest request left. */
  get cut(): boolean {
    return [...this.#links.values()].some(({ link }) => link.error !== undefined);
  }

  /** Whether replies are due that need a duplex link, of one type or of any. */
  awaits(type?: ConnectionType): boolean {
    for (const { link } of this.#links.values()) {
      if (link.sent!.list.first && link.type === (type ?? link.type)) return true;
    }
    return false;
  }

  /** Keeps the requests that leave on a new link, and asks on it about the links that were lost. */
  add(link: Link, { address, hello, socket, number, side }: Dialled): void {
    const { local, clock } = this.#parts;
    const isSelf = local.address !== undefined && local.routesTo(local.address)[0] === address;
    const replyAddress = hello?.address ?? (isSelf ? local.address! : socket.remoteAddress);
    const { incarnation } = link;
    const node = incarnation ?? replyAddress;
    link.sent = { list: new List(), incarnation, node, replyAddress, cancel: this.#cancel };
    if (hello === undefined || side) return;
    this.#links.set(number, { link });
    link.observe({
      onControl: (message) => {
        if (message.kind === ControlKind.REPORT) this.#onReport(message);
        else if (message.kind === ControlKind.GOODBYE && message.firstRefused !== undefined) {
          this.#turnAway(link, message.firstRefused, "the peer is shutting down");
        }
      },
      onClose: (error) => {
        if (error !== undefined) this.retire(link);
        this.#links.get(number)!.closedAt = clock.now();
        this.#ask();
      },
    });
    for (const cut of this.#retired.values()) {
      link.sendControl({ kind: ControlKind.RETIRED, linkNumber: cut });
    }
    this.#retired.delete(link.type);
    this.#ask();
  }

  /** Tells the peer, on the other links and on later ones, to write no more replies into a cut link. */
  retire(link: Link): void {
    const { number } = link.handshake as Dialled;
    const open = Array.from(this.#links.values(), (each) => each.link).filter(({ ended }) =>
      !ended
    );
    // The peer prefers the newest link of a type, so a successor says enough.
    if (open.some(({ type }) => type === link.type)) return;
    this.#retired.set(link.type, number);
    for (const other of open) other.sendControl({ kind: ControlKind.RETIRED, linkNumber: number });
  }

  /** Fails every request, since their process is gone. */
  fail(why: string): void {
    for (const { link: { sent } } of this.#links.values()) {
      while (sent!.list.first) this.#parts.requests.fail(sent!.list.first, CLOSED, why);
    }
  }

  /** Asks about each closed link that may have lost a request or a reply, and forgets the others. */
  #ask(): void {
    const all = [...this.#links.values()];
    const oldest = Math.min(...all.map(({ link }) => link.sent!.list.first?.sentAt ?? Infinity));
    for (const [number, { link, closedAt, reported }] of this.#links) {
      if (closedAt === undefined) continue;
      if (closedAt < oldest || reported && !link.sent!.list.first) this.#links.delete(number);
      else if (!reported) {
        all.forEach((open) =>
          open.link.sendControl({ kind: ControlKind.LOST, linkNumber: number })
        );
      }
    }
  }

  #onReport({ linkNumber, firstUnread, answeredIds }: ControlMessage<ControlKind.REPORT>): void {
    const { requests } = this.#parts;
    const lost = this.#links.get(linkNumber);
    if (lost?.closedAt === undefined) return;
    const { link, closedAt } = lost;
    lost.reported = answeredIds.length < IDS_PER_REPORT;
    this.#turnAway(link, firstUnread, "the connection was lost before the peer had read it");
    for (const id of answeredIds) {
      const request = requests.find(id, link.peer);
      if (request?.sent?.cancel !== this.#cancel || request.sentAt > closedAt) continue;
      requests.fail(request, CLOSED, "its reply was lost with a connection");
    }
  }

  /** Fails a link's requests from a frame and an index on, which will never run. */
  #turnAway({ sent }: Link, { frame, index }: LinkPosition, why: string): void {
    for (let last; (last = sent!.list.last) && (last.frame - frame || last.index - index) >= 0;) {
      last.turnedAway = true;
      this.#parts.requests.fail(last, CLOSED, why);
    }
  }
}
