import type { Endpoint } from "../base/endpoint.ts";
import type { NoReply } from "../message/handler.ts";
import type { RequestOf, ResponseOf, VerbLike } from "../message/verb.ts";
import type { PeerCertificate } from "../transport/transport.ts";

/** What a handler on a worker is told besides the payload. */
export interface WorkerContext {
  /** The sender. */
  readonly from: Endpoint;
  /** The sender's verified certificate, if it showed one. */
  readonly certificate?: PeerCertificate;
  /** Aborts at the deadline, on a cancel or at shutdown, once the thread is free to applyReport of it. */
  readonly signal: AbortSignal;
  /** The milliseconds until the deadline; never less than 0. It moves even while the thread is busy. */
  readonly timeLeftMs: number;
  /** A header's value as text. */
  header(name: string): string | undefined;
}

/** Answers one verb on a worker. The result of a one-way verb's handler is awaited and ignored. */
export type WorkerHandler<Request, Response> = (
  payload: Request,
  context: WorkerContext,
) => [Response] extends [never] ? unknown
  : Response | NoReply | PromiseLike<Response | NoReply>;

/** Where a worker's module registers its verbs. */
export interface WorkerStage {
  /** Sets the handler of a verb. Every thread must register the same verbs. */
  handle<V extends VerbLike>(
    verb: V,
    handler: NoInfer<WorkerHandler<RequestOf<V>, ResponseOf<V>>>,
  ): void;
}
