import type { Endpoint } from "../../base/endpoint.ts";
import type { PermitLimiter } from "../../base/permits.ts";
import type { PeerPart } from "../../node/peers.ts";
import { ConnectionSet, type SetOwner } from "./connection_set.ts";
import type { OutboundConnection } from "./outbound_connection.ts";
import { PeerBudget } from "../budgets.ts";
import type { LineParts, ReadReplies } from "../lines.ts";
import { ReadyQueue } from "../ready_queue.ts";

/** All that a node keeps in order to send to one peer, on connections that it dials. */
export class OutboundPeer extends PeerBudget implements PeerPart, SetOwner {
  readonly readyQueue: ReadyQueue = new ReadyQueue();
  readonly read: ReadReplies;
  /** Why the last dial failed, until one succeeds. */
  lastError: Error | undefined = undefined;
  timeouts = 0;
  /**
   * Usually one. There is another while a closed set is flushing, and on a node with many
   * addresses there is one for each that the peer uses, since a reply must come from the address
   * that was asked.
   */
  sets: readonly ConnectionSet[] = [];
  readonly #parts: LineParts;
  #downUntil = -Infinity;

  constructor(parts: LineParts, address: Endpoint, limiter: PermitLimiter, read: ReadReplies) {
    super(address, limiter, parts.clock.now());
    this.read = read;
    this.#parts = parts;
  }

  get connections(): OutboundConnection[] {
    return this.sets.flatMap((set) => set.connections);
  }

  /** Replies and forwarded copies for an address that is down keep nothing, however long they claim to live. */
  get idle(): boolean {
    if (this.readyQueue.producers > 0 || this.sets.some((set) => set.inFlight.awaits())) {
      return false;
    }
    return this.flushed ||
      this.isDown(this.#parts.clock.now()) &&
        this.connections.every(({ queue }) => queue.own === 0);
  }

  /** Whether dials are failing. It lapses, since nothing is dialled while nothing is sent. */
  isDown(now: number): boolean {
    return now < this.#downUntil;
  }

  /** The set for messages that must come from `alias`; any set will do without one. */
  setFor(alias: Endpoint | undefined): ConnectionSet {
    for (const set of this.sets) {
      if (!set.closing && (alias === undefined || (set.alias ??= alias) === alias)) return set;
    }
    const set = new ConnectionSet(this.#parts, this, alias);
    this.sets = [...this.sets, set];
    return set;
  }

  onDialled(error: Error | undefined): void {
    const { clock, settings: { timeouts } } = this.#parts;
    this.lastError = error;
    const untilNextResult = timeouts.backoffMaxMs + timeouts.connectMs + timeouts.handshakeMs;
    this.#downUntil = error === undefined ? -Infinity : clock.now() + untilNextResult;
  }

  onFreed(): void {
    this.close(0, "the peer was idle, or could not be reached");
  }

  interrupt(): void {
    for (const connection of this.connections) connection.interrupt();
  }

  /** Makes new connections give this node's present address. Replies follow the old one, so they are waited for. */
  renew(): void {
    const { timers, settings } = this.#parts;
    for (const set of this.sets.filter(({ closing, claimed }) => claimed && !closing)) {
      set.closing = set.inFlight.awaits();
      if (set.closing) {
        timers.until(() => set.idle && !set.inFlight.awaits(), settings.timeouts.transferMs, 50)
          .then(() => this.#remove([set], "this node's address has changed"));
      } else {
        set.claimed = undefined;
        for (const connection of set.connections) connection.interrupt();
      }
    }
  }

  /** Closes the present sets, after up to `flushMs` for their queues. Later sends get a new one. */
  async close(flushMs: number, detail: string): Promise<void> {
    const { sets } = this;
    for (const set of sets) set.closing = true;
    if (flushMs > 0) {
      for (const connection of this.connections) connection.beginFlush();
      // A node that does not listen can get its replies in no other way.
      const done = (set: ConnectionSet): boolean =>
        set.idle && !(set.anonymous && set.inFlight.awaits());
      await this.#parts.timers.until(() => sets.every(done), flushMs);
    }
    this.#remove(sets, detail);
  }

  #remove(sets: readonly ConnectionSet[], detail: string): void {
    for (const set of sets) set.close(detail);
    this.sets = this.sets.filter((set) => !sets.includes(set));
  }
}
