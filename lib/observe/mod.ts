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

export { instrument, type InstrumentOptions } from "./otel.ts";
