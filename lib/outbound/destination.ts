import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { EndpointPermits } from "../base/permits.ts";
import type { Uses } from "../node/parts.ts";
import type { Side } from "../node/peers.ts";
import { ConnectionSet } from "./connection_set.ts";
import type { Dialler } from "./dialler.ts";
import { Ledger } from "./ledger.ts";
import { Turnstile } from "./ready.ts";

type Needs = Uses<
  | "settings"
  | "clock"
  | "timers"
  | "expiries"
  | "local"
  | "peers"
  | "requests"
  | "events"
  | "totals"
  | "buffers"
>;

/** All that a node keeps in order to send to one peer. */
export class Destination implements Side {
  readonly address: Endpoint;
  readonly reserve: EndpointPermits;
  /** In the order of the connection types. */
  readonly ledgers: readonly Ledger[];
  /** Why the last dial failed, until one succeeds. */
  lastError: Error | undefined = undefined;
  readonly turnstile: Turnstile = new Turnstile();
  timeouts = 0;
  lastUsedAt = 0;
  /**
   * Usually one. There is another while a closed set is flushing, and on a node with many
   * addresses there is one for each that the peer uses, since a reply must come from the address
   * that was asked.
   */
  #sets: ConnectionSet[] = [];
  readonly #parts: Needs;
  #downUntil = -Infinity;

  constructor(parts: Needs, address: Endpoint, reserve: EndpointPermits) {
    const budget = parts.settings.limits.outbound.connectionBytes;
    this.address = address;
    this.reserve = reserve;
    this.ledgers = CONNECTION_TYPES.map(() => new Ledger(reserve.connection(), budget));
    this.lastUsedAt = parts.clock.now();
    this.#parts = parts;
  }

  get connections(): Dialler[] {
    return this.#sets.flatMap((set) => set.connections);
  }

  get idle(): boolean {
    return this.ledgers.every((ledger) => ledger.pendingCount === 0);
  }

  /** Whether dials are failing. It lapses, since nothing is dialled while nothing is sent. */
  isDown(now: number): boolean {
    return now < this.#downUntil;
  }

  /** The set for messages that must come from `alias`; any set will do without one. */
  setFor(alias: Endpoint | undefined): ConnectionSet {
    for (const set of this.#sets) {
      if (!set.closing && (alias === undefined || (set.alias ??= alias) === alias)) return set;
    }
    const set = new ConnectionSet(this.#parts, this, alias);
    this.#sets = [...this.#sets, set];
    return set;
  }

  readonly onDialled = (error: Error | undefined): void => {
    const { clock, settings: { timeouts } } = this.#parts;
    this.lastError = error;
    const untilNextResult = timeouts.backoffMaxMs + timeouts.connectMs + timeouts.handshakeMs;
    this.#downUntil = error === undefined ? -Infinity : clock.now() + untilNextResult;
  };

  onFreed(): void {
    this.close(0, "the peer was idle");
  }

  interrupt(): void {
    for (const connection of this.connections) connection.interrupt();
  }

  onSeen(): void {
    for (const set of this.#sets) set.onPeerSeen();
  }

  /** Closes the present sets, after up to `flushMs` for their queues. Later sends get a new one. */
  async close(flushMs: number, detail: string): Promise<void> {
    const sets = this.#sets;
    for (const set of sets) set.closing = true;
    if (flushMs > 0) {
      for (const connection of this.connections) connection.beginFlush();
      await this.#parts.timers.until(() => sets.every((set) => set.idle), flushMs);
    }
    for (const set of sets) set.close(detail);
    this.#sets = this.#sets.filter((set) => !sets.includes(set));
  }
}
