// What a producer asks in order to pace itself.

import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Core } from "../node/core.ts";
import { type Ledger, type Writability, writabilityOf } from "./ledger.ts";
import type { Outbound } from "./outbound.ts";

/** What `ready` takes besides the peer. */
export interface ReadyOptions {
  /** The connection to wait for. Default: all three. */
  connection?: ConnectionType;
  /** Ends the wait, with the signal's reason. */
  signal?: AbortSignal;
}

/** How full one connection to a peer is. */
export function writability(
  outbound: Outbound,
  to: Endpoint,
  connection: ConnectionType,
): Writability {
  const ledger = outbound.peers.get(to)?.ledgers[connection - 1];
  const budget = outbound.limiter.limits.connectionBytes;
  return writabilityOf(budget, ledger?.permits.usingBytes ?? 0, ledger?.isWritable ?? true);
}

/** Resolves when the connections to a peer are writable. */
export async function ready(
  core: Core,
  outbound: Outbound,
  to: Endpoint,
  options: ReadyOptions,
): Promise<void> {
  const { connection, signal } = options;
  const isFull = (ledger: Ledger, index: number): boolean =>
    !ledger.isWritable && index === (connection ?? index + 1) - 1;
  while (true) {
    signal?.throwIfAborted();
    if (core.phase === "draining" || core.phase === "closed") {
      throw new RequestFailure(RequestFailureReason.CLOSED, "The service is shutting down", {
        peer: to,
      });
    }
    const full = outbound.peers.get(to)?.ledgers.find(isFull);
    if (full === undefined) return;
    const { promise, resolve } = Promise.withResolvers<void>();
    const wake = (): void => resolve();
    full.waiters.add(wake);
    signal?.addEventListener("abort", wake);
    await promise;
    full.waiters.delete(wake);
    signal?.removeEventListener("abort", wake);
  }
}
