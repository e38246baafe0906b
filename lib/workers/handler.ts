import type { Endpoint } from "../base/endpoint.ts";
import type { NoReply } from "../message/handler.ts";
import type { RequestOf, ResponseOf, VerbLike } from "../message/verb.ts";
import type { PeerCertificate } from "../transport/transport.ts";

/** The second argument of a handler that runs on a worker thread. */
export interface WorkerContext {
  /** The address of the node that sent the message. */
  readonly from: Endpoint;
  /** The sender's verified TLS certificate, if it presented one. */
  readonly certificate?: PeerCertificate;
  /**
   * Aborts at the deadline, when the caller cancels, or at shutdown. The abort is delivered only
   * when the thread returns to its event loop, so a long computation should check `timeLeftMs`.
   */
  readonly signal: AbortSignal;
  /**
   * The milliseconds until the deadline, never below 0. It counts down even while the thread is
   * busy.
   */
  readonly timeLeftMs: number;
  /** Returns the value of a message header as text, or `undefined` if there is no such header. */
  header(name: string): string | undefined;
}

/**
 * Handles one verb on a worker thread. For a one-way verb, the result is awaited and then ignored.
 */
export type WorkerHandler<Request, Response> = (
  payload: Request,
  context: WorkerContext,
) => [Response] extends [never] ? unknown
  : Response | NoReply | PromiseLike<Response | NoReply>;

/** The object on which a worker's module registers its handlers. `serve` provides it. */
export interface WorkerStage {
  /** Sets the handler of a verb. Every thread must register the same verbs. */
  handle<V extends VerbLike>(
    verb: V,
    handler: NoInfer<WorkerHandler<RequestOf<V>, ResponseOf<V>>>,
  ): void;
}
