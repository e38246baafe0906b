import type { Clock } from "../base/clock.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { isAbortOf, RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { headerText } from "../message/message.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import type { WorkerContext } from "./handler.ts";

type JobHeaders = ReadonlyMap<string, Uint8Array> | undefined;

/** A job as its handler sees it. The signal is made only when it is read or aborted. */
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
    // The node says so too, but a busy thread does not applyReport it.
    if (!signal.aborted && this.timeLeftMs === 0) {
      this.abort(RequestFailureReason.TIMEOUT, "The message has expired");
    }
    return signal;
  }

  /** A getter, so that the function also works when it is taken from the context. */
  get header(): (name: string) => string | undefined {
    return (name) => headerText(this.#headers, name);
  }

  abort(reason: RequestFailureReason, message: string): void {
    (this.#controller ??= new AbortController()).abort(new RequestFailure(reason, message));
  }

  /** Whether a handler that threw `error` only gave up, as its signal told it to. */
  isAbort(error: unknown): boolean {
    return isAbortOf(this.#controller?.signal, error);
  }
}
