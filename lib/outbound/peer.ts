import { CONNECTION_TYPES } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { EndpointPermits } from "../base/permits.ts";
import type { Core } from "../node/core.ts";
import type { OutboundConnection } from "./connection.ts";
import { Lane } from "./lane.ts";
import { ConnectionPool, type PoolOwner } from "./pool.ts";

/** All that a node keeps in order to send to one peer. */
export class OutboundPeer implements PoolOwner {
  readonly address: Endpoint;
  readonly reserve: EndpointPermits;
  /** In the order of the connection types. */
  readonly lanes: readonly Lane[];
  /** Why the last dial failed, until one succeeds. */
  lastError: Error | undefined = undefined;
  timeouts = 0;
  lastUsedAt = 0;
  /**
   * Usually one. There is another while a closed pool is flushing, and on a node with many
   * addresses there is one for each that the peer uses, since a reply must come from the address
   * that was asked.
   */
  #pools: ConnectionPool[] = [];
  readonly #core: Core;
  readonly #onDown: (peer: OutboundPeer) => void;
  #downUntil = -Infinity;

  constructor(
    core: Core,
    address: Endpoint,
    reserve: EndpointPermits,
    onDown: (peer: OutboundPeer) => void,
  ) {
    const budget = core.settings.limits.outbound.connectionBytes;
    this.address = address;
    this.reserve = reserve;
    this.lanes = CONNECTION_TYPES.map(() => new Lane(reserve.connection(), budget));
    this.lastUsedAt = core.clock.now();
    this.#core = core;
    this.#onDown = onDown;
  }

  get connections(): OutboundConnection[] {
    return this.#pools.flatMap((pool) => pool.connections);
  }

  get idle(): boolean {
    return this.lanes.every((lane) => lane.pendingCount === 0);
  }

  /** Whether dials are failing. It lapses, since nothing is dialled while nothing is sent. */
  isDown(now: number): boolean {
    return now < this.#downUntil;
  }

  /** The pool for messages that must come from `alias`; any pool will do without one. */
  pool(alias: Endpoint | undefined): ConnectionPool {
    for (const pool of this.#pools) {
      if (!pool.closing && (alias === undefined || (pool.alias ??= alias) === alias)) return pool;
    }
    const pool = new ConnectionPool(this.#core, this, alias);
    this.#pools = [...this.#pools, pool];
    return pool;
  }

  onDialled(error: Error | undefined): void {
    const { clock, settings: { timeouts } } = this.#core;
    this.lastError = error;
    const untilNextResult = timeouts.backoffMaxMs + timeouts.connectMs + timeouts.handshakeMs;
    this.#downUntil = error === undefined ? -Infinity : clock.now() + untilNextResult;
    if (error !== undefined) this.#onDown(this);
  }

  onSeen(): void {
    for (const pool of this.#pools) pool.onPeerSeen();
  }

  /** Closes the present pools, after up to `flushMs` for their queues. Later sends get a new one. */
  async close(flushMs: number, detail: string): Promise<void> {
    const pools = this.#pools;
    for (const pool of pools) pool.closing = true;
    if (flushMs > 0) {
      for (const connection of this.connections) connection.beginFlush();
      await this.#core.timers.until(() => pools.every((pool) => pool.idle), flushMs);
    }
    for (const pool of pools) pool.close(detail);
    this.#pools = this.#pools.filter((pool) => !pools.includes(pool));
  }
}
