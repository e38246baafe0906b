/**
 * Runs handlers on worker threads, so that handlers which compute for long can use more cores and
 * do not block the node's event loop.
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

// This folder runs handlers on worker threads, while the sockets and the queue of waiting messages
// (the stage) stay on the main thread. A worker gets only a `WorkerStage`, with which it registers
// its handlers. It has two halves, which exchange the messages of
// `protocol.ts`.
//
// For the main thread, start at `start.ts`. When a message leaves its stage, `pool.ts` picks a
// thread, and `thread.ts` sends the message there, still encoded, as a job (`job.ts`).
// `thread_supervisor.ts` replaces threads that die. For a worker thread, start at `serve.ts`, which
// registers the handlers. `runner.ts` then decodes each message, runs its handler and encodes the
// reply.

export { EncodedPayload } from "./encoded_payload.ts";
export type { WorkerContext, WorkerHandler, WorkerStage } from "./handler.ts";
export { serve } from "./serve.ts";
export { startWorkers, type Workers, type WorkersOptions } from "./start.ts";
