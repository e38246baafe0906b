// The exporters sum the rows of all clients. A client's rows go when it has left, and a counter that
// fell then would look like a restart to a scraper. So the last counts of each client are kept.

import { sharedSymbol } from "../base/brand.ts";
import { isClient } from "../base/endpoint.ts";
import type { InboundPeer } from "../inbound/inbound_peer.ts";
import type { InboundMetrics, Metrics, OutboundMetrics } from "../node/metrics.ts";
import type { Peers } from "../node/peers.ts";
import type { ReplyPeer } from "../outbound/replies/reply_peer.ts";
import { inboundRow, outboundRow } from "./snapshot.ts";

const DEPARTED = sharedSymbol("departed clients");

/** The sums of the rows of the clients that a node has forgotten. Only their counters mean anything. */
export interface DepartedRows {
  readonly inbound?: InboundMetrics;
  readonly outbound?: OutboundMetrics;
}

/** A new row that has the sum of each number of two rows, at any depth, and the rest of `row`. */
function addRows<Row extends object>(sum: Row | undefined, row: Row): Row {
  if (sum === undefined) return row;
  return Object.fromEntries(
    Object.entries(row).map(([key, value]) => {
      const earlier = Reflect.get(sum, key);
      if (typeof value === "number") return [key, value + (earlier as number)];
      return [key, typeof value === "object" ? addRows(earlier as object, value) : value];
    }),
  ) as Row;
}

/** Adds up the rows of a node's clients as they are forgotten. */
export class DepartedClients {
  #rows: DepartedRows = {};

  constructor(peers: Peers) {
    peers.onPartFreed = (name, part): void => {
      if (!isClient(part.address)) return;
      let { inbound, outbound } = this.#rows;
      if (name === "inbound") inbound = addRows(inbound, inboundRow(part as InboundPeer));
      else outbound = addRows(outbound, outboundRow(part.address, undefined, part as ReplyPeer));
      this.#rows = { inbound, outbound };
    };
  }

  /** Gives a snapshot the present sums, in a property that only {@link departedRows} reads. */
  addTo(metrics: Metrics): Metrics {
    return Object.defineProperty(metrics, DEPARTED, { value: this.#rows });
  }
}

/** The sums that a snapshot was taken with. A copy of a snapshot has none. */
export function departedRows(metrics: Metrics): DepartedRows {
  return Reflect.get(metrics, DEPARTED) ?? {};
}
