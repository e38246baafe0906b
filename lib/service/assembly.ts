// Creates the components of a service and connects them to each other.

import { Inbound } from "../inbound/inbound.ts";
import type { Metrics } from "../node/metrics.ts";
import type { MessagingOptions } from "../node/options.ts";
import { createParts } from "../node/parts.ts";
import { resolveSettings } from "../node/settings.ts";
import { Outbound } from "../outbound/outbound.ts";
import { Streams } from "../streams/streams.ts";
import { Caller } from "./caller.ts";
import { DepartedClients } from "./departed_clients.ts";
import { answerInspections } from "./inspection.ts";
import { INTERNALS, type Internals } from "./internals.ts";
import { Lifecycle } from "./lifecycle.ts";
import { PeerControl } from "./peer_control.ts";
import { snapshot } from "./snapshot.ts";

/** The components to which the methods of `MessagingService` delegate. */
export interface ServiceComponents extends Internals {
  readonly streams: Streams;
  readonly lifecycle: Lifecycle;
  readonly peerControl: PeerControl;
  /** Takes a snapshot of the metrics. */
  metrics(): Metrics;
}

/**
 * Validates the options and builds the components of `service`. It also stores the service's
 * {@link Internals} on it, where the package's other entry points find them.
 */
export function assemble(
  service: { metrics(): Metrics },
  options: MessagingOptions,
): ServiceComponents {
  const parts = createParts(resolveSettings(options));
  const outbound = new Outbound(parts, (link) => void inbound.read(link));
  const inbound: Inbound = new Inbound(parts, outbound);
  const streams = new Streams(parts);
  const caller = new Caller(parts, outbound);
  caller.hints.onHint = options.onHint;
  const paths = { inbound, outbound, streams, caller };
  const lifecycle = new Lifecycle(parts, paths);
  const departed = new DepartedClients(parts.peers);
  answerInspections(parts, inbound.router, streams, () => service.metrics());
  Object.defineProperty(service, INTERNALS, { value: { parts, ...paths } });
  return {
    parts,
    ...paths,
    lifecycle,
    peerControl: new PeerControl(parts, caller, outbound, streams),
    metrics: (): Metrics => departed.addTo(snapshot(parts, inbound, outbound, streams)),
  };
}
