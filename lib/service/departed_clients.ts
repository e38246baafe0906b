// A client is a peer that does not listen. The metrics exporters report the sum over all clients,
// but a client's own metrics are deleted when it leaves. The sum would then fall, which a scraper
// such as Prometheus takes for a restart. So the final counts of departed clients are accumulated
// here.

import { sharedSymbol } from "../base/brand.ts";
import { isClient } from "../base/endpoint.ts";
import type { InboundPeer } from "../inbound/inbound_peer.ts";
import type { InboundMetrics, Metrics, OutboundMetrics } from "../node/metrics.ts";
import type { Peers } from "../node/peers.ts";
import type { ReplyPeer } from "../outbound/replies/reply_peer.ts";
import { inboundRow, outboundRow } from "./snapshot.ts";

const DEPARTED = sharedSymbol("departed clients");

/**
 * The summed metrics of the clients that a node has forgotten, meaning that it has freed their
 * state. Only the counters are meaningful, not the gauges or the address.
 */
export interface DepartedRows {
  readonly inbound?: InboundMetrics;
  readonly outbound?: OutboundMetrics;
}

/**
 * Adds two rows field by field, including nested objects. Fields that are not numbers are taken
 * from `row`.
 */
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

/** Accumulates the metrics of each client at the moment when the node forgets that client. */
export class DepartedClients {
  #rows: DepartedRows = {};

  constructor(peers: Peers) {
    peers.onSectionFreed = (name, section): void => {
      const { address } = section;
      if (!isClient(address)) return;
      let { inbound, outbound } = this.#rows;
      if (name === "inbound") inbound = addRows(inbound, inboundRow(section as InboundPeer));
      else outbound = addRows(outbound, outboundRow(address, undefined, section as ReplyPeer));
      this.#rows = { inbound, outbound };
    };
  }

  /**
   * Attaches the current sums to a snapshot, in a hidden property that {@link departedRows} reads.
   */
  addTo(metrics: Metrics): Metrics {
    return Object.defineProperty(metrics, DEPARTED, { value: this.#rows });
  }
}

/**
 * Returns the sums that are attached to a snapshot. A copy of a snapshot has none, because the
 * property is not enumerable.
 */
export function departedRows(metrics: Metrics): DepartedRows {
  return Reflect.get(metrics, DEPARTED) ?? {};
}
