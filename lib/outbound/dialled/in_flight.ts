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

/**
 * One of the session's duplex links, with when it closed and whether the peer has reported on it.
 */
interface Tracked {
  readonly link: Link;
  closedAt?: number;
  /** True once the last part of the peer's REPORT about this link has arrived. */
  reported?: boolean;
}

/**
 * Tracks the requests that a session has written and whose replies have not arrived.
 *
 * A reply may come back on any link to the same process, so losing a link does not fail its
 * requests. A request fails before its deadline only if the process is gone, or if the process
 * reports that it never read the request or that it wrote the reply to a link that was lost.
 */
export class InFlight {
  readonly #parts: Parts;
  readonly #cancel: SentRequests["cancel"];
  /**
   * The session's duplex links by number: the open ones, and closed ones that may have lost
   * messages.
   */
  readonly #links = new Map<number, Tracked>();
  /**
   * For each connection type, the number of a link that has failed and has not been replaced yet.
   * The peer may not have noticed the failure.
   */
  readonly #retired = new Map<ConnectionType, number>();

  constructor(parts: Parts, cancel: SentRequests["cancel"]) {
    this.#parts = parts;
    this.#cancel = cancel;
  }

  /** Whether a link has failed recently enough to affect a request that is still in flight. */
  get hasFailedLink(): boolean {
    return [...this.#links.values()].some(({ link }) => link.error !== undefined);
  }

  /**
   * Whether any request that was sent on a duplex link (of this type, if given) awaits its reply.
   */
  awaits(type?: ConnectionType): boolean {
    for (const { link } of this.#links.values()) {
      if (link.sent!.list.first && link.type === (type ?? link.type)) return true;
    }
    return false;
  }

  /** Starts to track a new link, and uses it to ask the peer about links that were lost earlier. */
  add(link: Link, { address, hello, socket, number, isSideLink }: Dialled): void {
    const { local, clock } = this.#parts;
    const isSelf = local.address !== undefined && local.routesTo(local.address)[0] === address;
    const replyAddress = hello?.address ?? (isSelf ? local.address! : socket.remoteAddress);
    const { incarnation } = link;
    const node = incarnation ?? replyAddress;
    link.sent = { list: new List(), incarnation, node, replyAddress, cancel: this.#cancel };
    if (hello === undefined || isSideLink) return;
    this.#links.set(number, { link });
    link.observe({
      onControl: (message) => {
        if (message.kind === ControlKind.REPORT) this.#onReport(message);
        else if (message.kind === ControlKind.GOODBYE && message.firstRefused !== undefined) {
          this.#failUnread(link, message.firstRefused, "the peer is shutting down");
        }
      },
      onClose: (error) => {
        if (error !== undefined) this.retire(link);
        this.#links.get(number)!.closedAt = clock.now();
        this.#requestReports();
      },
    });
    for (const linkNumber of this.#retired.values()) {
      link.sendControl({ kind: ControlKind.RETIRED, linkNumber });
    }
    this.#retired.delete(link.type);
    this.#requestReports();
  }

  /**
   * Tells the peer to write no more replies to a failed link. The RETIRED message is sent on the
   * other open links, and on each later link until the failed one has been replaced.
   */
  retire(link: Link): void {
    const { number } = link.handshake as Dialled;
    const open = Array.from(this.#links.values(), (each) => each.link).filter(({ ended }) =>
      !ended
    );
    // The peer writes replies to the newest link of each type. So if a replacement is already open,
    // the peer has stopped using the failed link, and needs no RETIRED.
    if (open.some(({ type }) => type === link.type)) return;
    this.#retired.set(link.type, number);
    for (const other of open) other.sendControl({ kind: ControlKind.RETIRED, linkNumber: number });
  }

  /** Fails every request in flight. Call this when the process is gone. */
  fail(why: string): void {
    for (const { link: { sent } } of this.#links.values()) {
      while (sent!.list.first) this.#parts.requests.fail(sent!.list.first, CLOSED, why);
    }
  }

  /**
   * Asks the peer for a report on each closed link that may have lost a request or a reply. The
   * report says how far the peer read the link, and which replies it wrote to the link.
   *
   * This also forgets each closed link that no longer matters. That is so if the link closed before
   * the oldest request in flight was sent. It is also so if the link's report has arrived and none
   * of its requests still awaits a reply.
   */
  #requestReports(): void {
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
    this.#failUnread(link, firstUnread, "the connection was lost before the peer had read it");
    for (const id of answeredIds) {
      const request = requests.find(id, link.peer);
      if (request?.sent?.cancel !== this.#cancel || request.sentAt > closedAt) continue;
      requests.fail(request, CLOSED, "its reply was lost with a connection");
    }
  }

  /**
   * Fails the requests that were written on a link at or after a position. The peer has said that
   * it will never run them, so they are marked as not having run.
   */
  #failUnread({ sent }: Link, { frame, index }: LinkPosition, why: string): void {
    for (let last; (last = sent!.list.last) && (last.frame - frame || last.index - index) >= 0;) {
      last.knownNotRun = true;
      this.#parts.requests.fail(last, CLOSED, why);
    }
  }
}
