import { CONNECTION_TYPES, connectionName, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { ConnectionPermits, EndpointPermits, PermitLimiter } from "../base/permits.ts";
import type { Link } from "../connect/link.ts";
import type { MessageId } from "../message/message.ts";
import { MessageCounter, Outcomes } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { PeerPart } from "../node/peers.ts";
import { Sequences } from "./sequence.ts";

type Needs = Uses<"settings" | "clock" | "events">;

/** A request that its caller may abort. */
export interface Cancellable {
  readonly incarnation: string | undefined;
  cancel(now: number): void;
}

/** All that a node keeps about one peer that sends to it. */
export class InboundPeer implements PeerPart {
  readonly address: Endpoint;
  /** The reserves of its messages, and of its replies. */
  readonly reserves: readonly EndpointPermits[];
  /** One budget for each connection type, not each socket, so that redialling gains no memory. */
  readonly permits: readonly ConnectionPermits[];
  /** For replies that span frames, which requests must not be able to starve. */
  readonly replyPermits: ConnectionPermits;
  /** The connections that are being read, oldest first. */
  readonly links: Set<Link> = new Set();
  /** Its requests that have outlived the turn in which they came, by id. */
  readonly cancellable: Map<MessageId, Cancellable> = new Map();
  /** Until when a cancel of its may be waiting for a request that it wasCancelledEarly. */
  cancelsUntil = -Infinity;
  /** How many of its requests it has cancelled, in time or not. */
  cancelCount = 0;
  readonly sequences: Sequences = new Sequences();
  readonly received: MessageCounter = new MessageCounter();
  readonly outcomes: Outcomes = new Outcomes();
  corruptFramesRecovered = 0;
  corruptFramesUnrecovered = 0;
  throttledCount = 0;
  throttledMs = 0;
  readonly #parts: Needs;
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

  get usingBytes(): number {
    return this.permits.reduce(
      (sum, permits) => sum + permits.usingBytes,
      this.replyPermits.usingBytes,
    );
  }

  /** The connections that the peer has dialled. */
  get accepted(): Link[] {
    return [...this.links].filter((link) => !link.dialled);
  }

  /** Whether a connection of its has said that it knows what a refusal is. */
  get takesRefusals(): boolean {
    for (const link of this.links) if (link.handshake.hello?.takesRefusals) return true;
    return false;
  }

  /** A peer that this node has dialled, and that only answers, counts among the outbound ones. */
  get uncounted(): boolean {
    return this.links.size > 0 && this.accepted.length === 0 &&
      this.permits.every(({ usingBytes }) => usingBytes === 0);
  }

  get lastUsedAt(): number {
    return Math.max(this.#leftAt, ...Array.from(this.links, (link) => link.heardAt));
  }

  /** Without a heartbeat, the sockets of a peer that lost power stay open, and only their silence tells. */
  get idle(): boolean {
    const { clock, settings } = this.#parts;
    const since = clock.now() - settings.timeouts.idleMs;
    return this.usingBytes === 0 &&
      [...this.links].every((link) => !link.heartbeat && !link.readPaused && link.heardAt <= since);
  }

  onFreed(): void {
    for (const link of this.links) link.close();
  }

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

  /** How long nothing has arrived on its connections of a type, though they were being read. */
  quietMs(type: ConnectionType, now: number): number {
    return Math.min(
      ...this.accepted.filter((link) => link.type === type).map((link) => link.quietMs(now)),
    );
  }
}
