/**
 * Stages on worker threads, so that heavy handlers use more cores and never hold up their node.
 *
 * ```ts
 * import { MessagingService } from "@internode/messaging";
 * import { startWorkers } from "@internode/messaging/workers";
 *
 * await using node = new MessagingService();
 * // hash.ts calls serve((stage) => stage.handle(Hash, digest)).
 * await using workers = await startWorkers(node, new URL("./hash.ts", import.meta.url), {
 *   threads: 2,
 * });
 * await node.listen();
 * ```
 *
 * @module
 */

export { EncodedPayload } from "./encoded_payload.ts";
export type { WorkerContext, WorkerHandler, WorkerStage } from "./handler.ts";
export { serve } from "./serve.ts";
export { startWorkers, type Workers, type WorkersOptions } from "./start.ts";
