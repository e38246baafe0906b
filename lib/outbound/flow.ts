// What a producer asks in order to pace itself.

import type { ConnectionType } from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import type { Ledger } from "./ledger.ts";
import type { Outbound } from "./outbound.ts";

type Needs = Uses<"local">;

/** What `ready` takes besides the peer. */
export interface ReadyOptions {
  /** The connection to wait for. Default: all three. */
  connection?: ConnectionType;
  /** Ends the wait, with the signal's reason. */
  signal?: AbortSignal;
}

/** Resolves when the connections to a peer are writable. */
export async function ready(
  parts: Needs,
  outbound: Outbound,
  to: Endpoint,
  options: ReadyOptions,
): Promise<void> {
  const { connection, signal } = options;
  const isFull = (ledger: Ledger, index: number): boolean =>
    !ledger.isWritable && index === (connection ?? index + 1) - 1;
  while (true) {
    signal?.throwIfAborted();
    if (parts.local.phase === "draining" || parts.local.phase === "closed") {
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
