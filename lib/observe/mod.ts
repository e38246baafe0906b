/**
 * Spans and metrics through `@opentelemetry/api`, with trace context carried from node to node.
 *
 * ```ts
 * import { MessagingService } from "@internode/messaging";
 * import { instrument } from "@internode/messaging/otel";
 *
 * const service = new MessagingService();
 * instrument(service);
 * ```
 *
 * @module
 */

// This folder exports a service's metrics and traces to monitoring systems. Start at `series.ts`,
// which turns a metrics snapshot into named series. `prometheus.ts` formats those series as text,
// and `otel.ts` reports them to OpenTelemetry, with a span for each call from `rpc_calls.ts`. This
// file is the entry point `./otel`. The Prometheus functions need no dependency, so the package's
// main entry point exports them.

export { instrument, type InstrumentOptions } from "./otel.ts";
