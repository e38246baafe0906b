import type { ConnectionType } from "../../base/connection_type.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import type { Answer, Dialled } from "../../connect/dial.ts";
import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";
import type { Passage } from "../../node/pending.ts";
import { NoticeKind } from "../../wire/notice.ts";

type Needs = Uses<"local" | "requests">;

/** A link's requests, with what is needed to judge them once it has closed. */
interface Trip extends Passage {
  readonly address: Endpoint;
  readonly type: ConnectionType;
  /** Unset once it has closed. */
  link: Link | undefined;
  /** Whether it broke, rather than being closed in order. */
  cut: boolean;
  /** Why its incarnation seems to be gone. */
  gone: string | undefined;
}

/**
 * The requests that have left for one peer. A reply belongs to an incarnation and not to a socket,
 * so they fail early only when that is known to be gone, or has said that it will not run them.
 */
export class InFlight {
  readonly #parts: Needs;
  readonly #cancel: Passage["cancel"];
  readonly #trips = new Set<Trip>();

  constructor(parts: Needs, cancel: Passage["cancel"]) {
    this.#parts = parts;
    this.#cancel = cancel;
  }

  /** Whether replies are due that need a duplex connection, of one type or of any. */
  awaits(type?: ConnectionType): boolean {
    for (const trip of this.#trips) {
      if (trip.incarnation && trip.requests.first && trip.type === (type ?? trip.type)) return true;
    }
    return false;
  }

  /** Starts the passage of a new link. */
  add(link: Link<Dialled>): Passage {
    const { incarnation, requests, type, handshake: { address, hello, socket } } = link;
    const { local } = this.#parts;
    const isSelf = local.address !== undefined && local.routesTo(local.address)[0] === address;
    const replyAddress = hello?.address ?? (isSelf ? local.address! : socket.remoteAddress);
    const node = incarnation ?? replyAddress;
    const trip: Trip = {
      requests,
      incarnation,
      node,
      replyAddress,
      cancel: this.#cancel,
      address,
      type,
      link,
      cut: false,
      gone: undefined,
    };
    this.#trips.add(trip);
    link.observe({
      onNotice: ({ kind, values }) => kind === NoticeKind.GOODBYE && this.#turnAway(trip, values),
      onClose: (error) => {
        trip.link = undefined;
        trip.cut = error !== undefined;
        this.#reap();
      },
    });
    return trip;
  }

  /** A dial has reached a service. An earlier one is gone if this has its place, or its name. */
  onAnswer({ hello, address, resolved }: Answer): void {
    for (const trip of this.#trips) {
      if (trip.incarnation === hello?.incarnation) trip.gone = undefined;
      else if (trip.address === address || trip.cut && !resolved.includes(trip.address)) {
        this.#doubt(trip, "the peer has restarted");
      }
    }
    this.#reap();
  }

  onRefused(address: Endpoint): void {
    for (const trip of this.#trips) {
      if (trip.address === address) {
        this.#doubt(trip, "the peer has gone, and its port refuses connections");
      }
    }
    this.#reap();
  }

  /** Fails the requests whose replies have no way back. */
  abandon(detail: string): void {
    for (const trip of this.#trips) this.#fail(trip, detail);
  }

  #doubt(trip: Trip, why: string): void {
    trip.gone = why;
    // A connection to a host that has rebooted looks open until something is written to it.
    trip.link?.beat();
  }

  #reap(): void {
    const alive = new Set([...this.#trips].map(({ link }) => link?.incarnation));
    for (const trip of this.#trips) {
      if (trip.link !== undefined) continue;
      if (trip.gone && trip.incarnation && !alive.has(trip.incarnation)) {
        this.#fail(trip, trip.gone);
      }
      if (!trip.requests.first || !trip.incarnation) this.#trips.delete(trip);
    }
  }

  #fail({ requests }: Trip, detail: string): void {
    while (requests.first) {
      this.#parts.requests.fail(requests.first, RequestFailureReason.CLOSED, detail);
    }
  }

  #turnAway({ requests }: Trip, [frame = Infinity, index = 0]: readonly number[]): void {
    for (let last; (last = requests.last) && (last.frame - frame || last.index - index) >= 0;) {
      last.turnedAway = true;
      this.#parts.requests.fail(last, RequestFailureReason.CLOSED, "the peer is shutting down");
    }
  }
}
