import { CONNECTION_TYPES, type ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { ConnectionPermits, EndpointPermits } from "../base/permits.ts";
import { Outcomes, Tally } from "../node/counters.ts";
import type { Side } from "../node/peers.ts";

/** What a peer's record needs of its connections. */
export interface PeerConnection {
  readonly type: ConnectionType;
  /** How long nothing has arrived, though the connection was being read. */
  quietMs(now: number): number;
  close(error?: Error): void;
}

/** All that a node keeps about one peer that sends to it. */
export class Source implements Side {
  readonly address: Endpoint;
  readonly reserve: EndpointPermits;
  /** One budget for each connection type, not each socket, so that redialling gains no memory. */
  readonly permits: readonly ConnectionPermits[];
  readonly connections: Set<PeerConnection> = new Set();
  readonly received: Tally = new Tally();
  readonly outcomes: Outcomes = new Outcomes();
  corruptFramesRecovered = 0;
  corruptFramesUnrecovered = 0;
  throttledCount = 0;
  throttledMs = 0;
  lastUsedAt: number;

  constructor(address: Endpoint, reserve: EndpointPermits, now: number) {
    this.address = address;
    this.reserve = reserve;
    this.permits = CONNECTION_TYPES.map(() => reserve.connection());
    this.lastUsedAt = now;
  }

  get usingBytes(): number {
    return this.permits.reduce((sum, permits) => sum + permits.usingBytes, 0);
  }

  get idle(): boolean {
    return this.connections.size === 0 && this.usingBytes === 0;
  }

  quietMs(type: ConnectionType, now: number): number {
    return Math.min(
      ...[...this.connections].filter((c) => c.type === type).map((c) => c.quietMs(now)),
    );
  }
}
