import type { Clock } from "../base/clock.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { isAbortOf, RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { headerText } from "../message/message.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import type { WorkerContext } from "./handler.ts";

type JobHeaders = ReadonlyMap<string, Uint8Array> | undefined;

/**
 * The context that a handler on a worker thread receives beside its payload. The abort signal is
 * costly, so it is created only when it is first read or aborted.
 */
export class JobContext implements WorkerContext {
  readonly from: Endpoint;
  readonly certificate: PeerCertificate | undefined;
  readonly #clock: Clock;
  readonly #deadline: number;
  readonly #headers: JobHeaders;
  #controller: AbortController | undefined = undefined;

  constructor(
    clock: Clock,
    from: Endpoint,
    deadline: number,
    headers: JobHeaders,
    certificate: PeerCertificate | undefined,
  ) {
    this.certificate = certificate;
    this.#clock = clock;
    this.from = from;
    this.#deadline = deadline;
    this.#headers = headers;
  }

  get timeLeftMs(): number {
    return Math.max(0, this.#deadline - this.#clock.now());
  }

  get signal(): AbortSignal {
    const { signal } = this.#controller ??= new AbortController();
    // The main thread also sends an abort at the deadline, but a busy worker does not receive it
    // until it returns to its event loop.
    if (!signal.aborted && this.timeLeftMs === 0) {
      this.abort(RequestFailureReason.TIMEOUT, "The message has expired");
    }
    return signal;
  }

  /** This is a getter, not a method, so that it also works when destructured from the context. */
  get header(): (name: string) => string | undefined {
    return (name) => headerText(this.#headers, name);
  }

  abort(reason: RequestFailureReason, message: string): void {
    (this.#controller ??= new AbortController()).abort(new RequestFailure(reason, message));
  }

  /** Whether `error` only means that the handler gave up because its signal was aborted. */
  isAbort(error: unknown): boolean {
    return isAbortOf(this.#controller?.signal, error);
  }
}
