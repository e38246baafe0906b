import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { EndpointPermits } from "../base/permits.ts";
import type { Core } from "../node/core.ts";
import { ConnectionSet, type SetOwner } from "./connection_set.ts";
import type { Dialler } from "./dialler.ts";
import { Ledger } from "./ledger.ts";

/** All that a node keeps in order to send to one peer. */
export class Destination implements SetOwner {
  readonly address: Endpoint;
  readonly reserve: EndpointPermits;
  /** In the order of the connection types. */
  readonly ledgers: readonly Ledger[];
  /** Why the last dial failed, until one succeeds. */
  lastError: Error | undefined = undefined;
  timeouts = 0;
  lastUsedAt = 0;
  /**
   * Usually one. There is another while a closed set is flushing, and on a node with many
   * addresses there is one for each that the peer uses, since a reply must come from the address
   * that was asked.
   */
  #sets: ConnectionSet[] = [];
  readonly #core: Core;
  readonly #onDown: (peer: Destination) => void;
  #downUntil = -Infinity;

  constructor(
    core: Core,
    address: Endpoint,
    reserve: EndpointPermits,
    onDown: (peer: Destination) => void,
  ) {
    const budget = core.settings.limits.outbound.connectionBytes;
    this.address = address;
    this.reserve = reserve;
    this.ledgers = CONNECTION_TYPES.map(() => new Ledger(reserve.connection(), budget));
    this.lastUsedAt = core.clock.now();
    this.#core = core;
    this.#onDown = onDown;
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
    const set = new ConnectionSet(this.#core, this, alias);
    this.#sets = [...this.#sets, set];
    return set;
  }

  onDialled(error: Error | undefined): void {
    const { clock, settings: { timeouts } } = this.#core;
    this.lastError = error;
    const untilNextResult = timeouts.backoffMaxMs + timeouts.connectMs + timeouts.handshakeMs;
    this.#downUntil = error === undefined ? -Infinity : clock.now() + untilNextResult;
    if (error !== undefined) this.#onDown(this);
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
      await this.#core.timers.until(() => sets.every((set) => set.idle), flushMs);
    }
    for (const set of sets) set.close(detail);
    this.#sets = this.#sets.filter((set) => !sets.includes(set));
  }
}
