import { CONNECTION_TYPES, connectionName, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { ConnectionPermits, EndpointPermits, PermitLimiter } from "../base/permits.ts";
import type { Link } from "../connect/link.ts";
import type { MessageId } from "../message/message.ts";
import { MessageCounter, Outcomes } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerSection } from "../node/peers.ts";
import { Sequences } from "./sequence.ts";

type Needs = Uses<"settings" | "clock" | "events">;

/** A received request that its caller may still abort. */
export interface Cancellable {
  /** The id of the caller's process. A cancel applies only if it comes from the same process. */
  readonly incarnation: string | undefined;
  cancel(now: number): void;
}

/**
 * The receiving path's state for one peer: its links, its counters, and its permits, which are the
 * bytes of memory that its received messages may hold.
 */
export class InboundPeer implements PeerSection {
  readonly address: Endpoint;
  /**
   * The peer's two reserves of permits, from which a budget borrows when its own allowance is used
   * up. The first is for the peer's requests, and the second for its replies.
   */
  readonly reserves: readonly EndpointPermits[];
  /**
   * One budget for each connection type: urgent, small and large. Budgets do not belong to sockets,
   * because a peer could then gain memory by dialling again.
   */
  readonly permits: readonly ConnectionPermits[];
  /**
   * The budget for replies that span several frames. It is separate so that requests cannot starve
   * them.
   */
  readonly replyPermits: ConnectionPermits;
  /** The links that are being read, oldest first. */
  readonly links: Set<Link> = new Set();
  /**
   * The peer's requests that a cancel can find, by id. A request is entered when it has to wait.
   * A request whose handler is running is entered only once some cancel has arrived.
   */
  readonly cancellable: Map<MessageId, Cancellable> = new Map();
  /** Until this time, `Cancels` may hold a cancel from this peer whose request has not arrived. */
  cancelsUntil = -Infinity;
  /** How many of the peer's cancels have found no request, usually because its handler had ended. */
  unmatchedCancels = 0;
  readonly sequences: Sequences = new Sequences();
  readonly received: MessageCounter = new MessageCounter();
  readonly outcomes: Outcomes = new Outcomes();
  corruptFramesRecovered = 0;
  corruptFramesUnrecovered = 0;
  /** How often reading from the peer was paused for lack of permits, and for how long in total. */
  throttledCount = 0;
  throttledMs = 0;
  readonly #parts: Needs;
  /** When the peer's last link closed, or when this record was created. */
  #leftAt: number;

  constructor(
    parts: Needs,
    address: Endpoint,
    limiter: PermitLimiter,
    replyLimiter: PermitLimiter,
  ) {
    const [reserve, replyReserve] = this.reserves = [limiter.endpoint(), replyLimiter.endpoint()];
    this.address = address;
    this.permits = CONNECTION_TYPES.map(() => reserve.connection());
    this.replyPermits = replyReserve.connection();
    this.#parts = parts;
    this.#leftAt = parts.clock.now();
  }

  /** The permits that the peer's messages hold now, in all budgets. */
  get usingBytes(): number {
    return this.permits.reduce(
      (sum, permits) => sum + permits.usingBytes,
      this.replyPermits.usingBytes,
    );
  }

  /** The open links that this node has accepted, that is, those that the peer has dialled. */
  get acceptedLinks(): Link[] {
    return [...this.links].filter((link) => !link.dialled);
  }

  /**
   * Whether the peer has announced, on any open link, that it understands `OVERLOADED` refusals.
   */
  get understandsShedding(): boolean {
    for (const link of this.links) if (link.handshake.hello?.understandsShedding) return true;
    return false;
  }

  /**
   * Whether the peer is exempt from the limit on inbound peers. A peer that only sends replies, on
   * links that this node has dialled, counts toward the limit on outbound peers instead.
   */
  get uncounted(): boolean {
    return this.links.size > 0 && this.acceptedLinks.length === 0 &&
      this.permits.every(({ usingBytes }) => usingBytes === 0);
  }

  get lastUsedAt(): number {
    return Math.max(this.#leftAt, ...Array.from(this.links, (link) => link.heardAt));
  }

  /**
   * Whether the node may forget the peer, that is, free this object and its counters. That is
   * allowed if the peer holds no permits, and none of its links seems to be in use. A link with no
   * heartbeat stays open when its peer loses power, so such a link counts as unused once it has
   * been silent for `timeouts.idleMs`.
   */
  get idle(): boolean {
    const { clock, settings } = this.#parts;
    const since = clock.now() - settings.timeouts.idleMs;
    return this.usingBytes === 0 &&
      [...this.links].every((link) => !link.heartbeat && !link.readPaused && link.heardAt <= since);
  }

  /** Called when the node forgets this peer's inbound state. It closes the links that remain. */
  onFreed(): void {
    for (const link of this.links) link.close();
  }

  /** Counts and reports a corrupt frame. `recovered` is false if the link had to be closed. */
  onCorruptFrame(type: ConnectionType, recovered: boolean): void {
    if (recovered) this.corruptFramesRecovered++;
    else this.corruptFramesUnrecovered++;
    const connection = connectionName(type);
    this.#parts.events.emit("corruption", { peer: this.address, connection, recovered });
  }

  onClose(link: Link): void {
    this.links.delete(link);
    this.#leftAt = this.#parts.clock.now();
  }

  /**
   * How long nothing has arrived on the peer's links of one type, although this node was
   * reading them. It is `Infinity` if there is no such link.
   */
  quietMs(type: ConnectionType, now: number): number {
    return Math.min(
      ...this.acceptedLinks.filter((link) => link.type === type).map((link) => link.quietMs(now)),
    );
  }
}
