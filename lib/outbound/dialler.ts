import {
  type ConnectionName,
  connectionName,
  type ConnectionType,
} from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import { dial } from "../connect/dial.ts";
import type { Uses } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import { Backlog } from "./backlog.ts";
import type { Ledger } from "./ledger.ts";
import type { MessageHolder, OutboundMessage } from "./outbound_message.ts";
import type { BorrowedPayload } from "./payload.ts";
import { type LinkOwner, WriteLoop } from "./write_loop.ts";

type Needs = Uses<
  | "settings"
  | "clock"
  | "timers"
  | "expiries"
  | "peers"
  | "requests"
  | "events"
  | "totals"
  | "buffers"
>;

/** A link that closes sooner than this counts as a failed dial, since a peer may accept and hang up. */
const STABLE_AFTER_MS = 1000;

/** What a connection needs of its set. */
export interface DiallerOwner {
  readonly address: Endpoint;
  readonly ledgers: readonly Ledger[];
  claim(socket: Socket): Endpoint;
  onDialled(error: Error | undefined): void;
  onUnconfirmedWrite(): void;
}

/** One of the three connections to a peer: a backlog, and a link that is dialled when needed. */
export class Dialler implements LinkOwner, MessageHolder {
  link: WriteLoop | undefined = undefined;
  readonly type: ConnectionType;
  readonly #parts: Needs;
  readonly #owner: DiallerOwner;
  readonly #ledger: Ledger;
  readonly #backlog: Backlog;
  readonly #name: ConnectionName;
  #dialling: AbortController | undefined;
  #backoff: Timer | undefined;
  #failures = 0;
  /** Whether to dial when the backoff ends, even with nothing queued. */
  #wanted = false;
  #state: "open" | "flushing" | "closed" = "open";

  constructor(parts: Needs, owner: DiallerOwner, type: ConnectionType) {
    this.type = type;
    this.#parts = parts;
    this.#owner = owner;
    this.#ledger = owner.ledgers[type - 1];
    this.#backlog = new Backlog(parts, this.#ledger, this);
    this.#name = connectionName(type);
  }

  /** Whether nothing is queued or being written. */
  get idle(): boolean {
    return this.#backlog.queue.first === undefined && !this.link?.busy;
  }

  /** Returns false if there are no permits for the message. */
  enqueue(message: OutboundMessage, payload: BorrowedPayload, now: number): boolean {
    if (!this.#backlog.admit(message)) {
      // Only in the queue can expired messages be found, and make room.
      this.link?.spill();
      return false;
    }
    if (this.link !== undefined) this.link.send(message, payload, now);
    else {
      this.#backlog.push(message, payload);
      this.connect();
    }
    return true;
  }

  /** Dials, now or when the backoff ends, unless there is a link or a dial already. */
  connect(): void {
    if (this.link !== undefined || this.#dialling !== undefined || this.#state === "closed") return;
    if (this.#backoff === undefined) this.#dial();
    else this.#wanted = true;
  }

  /** Ends the backoff early, since there is reason to think that a dial will work. */
  hurry(): void {
    this.#parts.timers.cancel(this.#backoff);
    this.#backoff = undefined;
    this.#resume();
  }

  /** Replaces the socket, or the dial under way. Queued messages stay. */
  interrupt(): void {
    this.#stopDialling();
    this.#failures = 0;
    this.link?.retire();
    this.hurry();
  }

  /** From now on a failed dial discards the queue, so that closing does not wait for a dead peer. */
  beginFlush(): void {
    if (this.#state === "open") this.#state = "flushing";
    this.hurry();
  }

  close(detail: string): void {
    this.#state = "closed";
    this.#stopDialling();
    this.#parts.timers.cancel(this.#backoff);
    this.link?.close();
    this.#discard(detail);
    this.#backlog.close();
  }

  /** Drops the newest messages until the rest fit the connection's own budget. */
  giveUpReserve(): void {
    const { queue } = this.#backlog;
    while (this.link === undefined && queue.last && this.#ledger.permits.usingReserveBytes > 0) {
      const detail = "the peer is down, and other peers need the reserve";
      this.#backlog.drop(queue.last, RequestFailureReason.OVERLOADED, detail);
    }
  }

  withdraw(message: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void {
    if (message !== this.link?.largeMessage) this.#backlog.drop(message, reason, "");
    // Only closing the socket can stop a message in the middle. One that has merely expired is
    // finished, since the receiver skips it and a peer that pushes back must keep its link.
    else if (reason === "ABORTED") this.link.close();
  }

  onUnconfirmedWrite(): void {
    this.#owner.onUnconfirmedWrite();
  }

  onLinkClosed(link: WriteLoop, error: Error | undefined): void {
    this.link = undefined;
    const event = { peer: this.#owner.address, connection: this.#name, error };
    this.#parts.events.emit("disconnect", { ...event, direction: "outbound" });
    if (this.#parts.clock.now() - link.openedAt >= STABLE_AFTER_MS) this.#failures = 0;
    if (error === undefined) this.#resume();
    else this.#backOff();
  }

  #resume(): void {
    if (this.#wanted || this.#backlog.queue.first !== undefined) this.connect();
  }

  async #dial(): Promise<void> {
    const parts = this.#parts;
    const owner = this.#owner;
    const peer = owner.address;
    const connection = this.#name;
    const { signal } = this.#dialling = new AbortController();
    this.#wanted = false;
    this.#ledger.connectionAttempts++;
    try {
      // The application's framing function must not run in the middle of a send.
      await undefined;
      const framing = parts.settings.framing(peer);
      const { claim } = owner;
      const dialled = await dial(parts, { peer, purpose: this.type, framing, claim }, signal);
      if (signal.aborted) return dialled.socket.close();
      this.#dialling = undefined;
      this.#ledger.successfulConnectionAttempts++;
      owner.onDialled(undefined);
      const { version, socket: { encrypted = false } } = dialled;
      const event = { peer, connection, version, framing, encrypted };
      parts.events.emit("connect", { ...event, direction: "outbound" });
      const link = this.link = new WriteLoop(parts, this, this.#backlog, dialled, framing);
      link.start();
    } catch (cause) {
      if (signal.aborted) return;
      const error = cause instanceof Error ? cause : new Error(messageOf(cause));
      this.#dialling = undefined;
      owner.onDialled(error);
      parts.events.emit("connectError", { peer, connection, error });
      this.#backOff();
      if (this.#state === "flushing") {
        this.#discard(`the peer could not be reached: ${messageOf(error)}`);
      }
    }
  }

  #stopDialling(): void {
    this.#dialling?.abort();
    this.#dialling = undefined;
  }

  #backOff(): void {
    if (this.#state === "closed") return;
    const { timeouts: { backoffMinMs, backoffMaxMs }, random } = this.#parts.settings;
    const ceiling = Math.min(backoffMaxMs, backoffMinMs * 2 ** this.#failures++);
    this.#backoff = this.#parts.timers.after(ceiling * (1 + random()) / 2, () => this.hurry());
  }

  #discard(detail: string): void {
    const { queue } = this.#backlog;
    while (queue.first) this.#backlog.drop(queue.first, RequestFailureReason.CLOSED, detail);
  }
}
