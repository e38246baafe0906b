// The steps that serving a stream and serving a feed have in common: checking the peer's request,
// running the handler inside the interceptors, and reporting the outcome to the peer.

import { assertInvariant } from "../base/assert.ts";
import {
  codecFailureReason,
  isDeclined,
  isForwarded,
  RequestFailure,
  RequestFailureReason,
} from "../base/errors.ts";
import { messageOf, show } from "../base/text.ts";
import { type Handshake, Refused, reportRefusal } from "../connect/admission.ts";
import { headerText } from "../message/message.ts";
import type { Extras } from "../message/params.ts";
import { runChain, type StreamCall, type StreamKind } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import { headersOf, type StreamControlOpen, type StreamControlSubscribe } from "./control.ts";

const { CLOSED, OVERLOADED, UNKNOWN, UNKNOWN_VERB } = RequestFailureReason;

/** The failure that is sent to a peer which asks for a stream or a feed that has no handler. */
export function unknownName(kind: StreamKind, name: string): RequestFailure {
  return new RequestFailure(UNKNOWN_VERB, `the peer has no ${kind} named ${show(name)}`);
}

/**
 * Counts and reports that a peer was refused at a limit. Returns the failure to send to the peer.
 */
export function limitReached(parts: Parts, socket: Socket, limit: string): RequestFailure {
  reportRefusal(parts, socket, new Refused("limit", `limits.${limit} has been reached`));
  return new RequestFailure(OVERLOADED, `the peer has reached limits.${limit}`);
}

/**
 * Turns an OPEN or a SUBSCRIBE into the call object that interceptors and the handler see. If the
 * service is shutting down or the headers are invalid, it throws the failure to send to the peer.
 */
export function readCall(
  { local }: Parts,
  { peer, socket: { certificate } }: Handshake,
  kind: StreamKind,
  { name, params }: StreamControlOpen | StreamControlSubscribe,
): StreamCall {
  if (local.stopping) throw new RequestFailure(CLOSED, "the peer is shutting down");
  try {
    const header = headerReader(headersOf(params, local.rules));
    return { kind, name, peer, certificate, header };
  } catch (error) {
    const detail = `its headers were refused: ${messageOf(error)}`;
    throw new RequestFailure(codecFailureReason(error), detail);
  }
}

const NO_HEADERS: StreamCall["header"] = (name) => headerText(undefined, name);

function headerReader(headers: Extras["headers"]): StreamCall["header"] {
  return headers === undefined ? NO_HEADERS : (name) => headerText(headers, name);
}

/**
 * One run of the handler of a stream or a feed, inside the `stream` interceptors. A subclass
 * reports the end of the handler by calling `onReturn` or `onThrow`, not through a promise. So
 * without interceptors no promise is pending while the handler runs, which saves memory for each
 * idle feed.
 */
export abstract class HandlerRun {
  readonly call: StreamCall;
  protected readonly parts: Parts;
  /**
   * The handler's progress. "declined" means that the handler threw `RequestFailure.declined`
   * before it had sent anything, so the peer may safely retry elsewhere.
   */
  #state: "new" | "running" | "ended" | "declined" = "new";
  /**
   * The promise that the innermost interceptor got from `next()`. It settles as the handler does.
   */
  #next: PromiseWithResolvers<void> | undefined;

  constructor(parts: Parts, call: StreamCall) {
    this.parts = parts;
    this.call = call;
  }

  /** Set once the stream or the feed has failed. */
  abstract get failure(): RequestFailure | undefined;

  /** Whether the handler has sent any data to the peer. */
  protected abstract get wrote(): boolean;

  /**
   * Accepts the stream or the feed, and starts its handler. The subclass must later call `onReturn`
   * or `onThrow`. A rejection of the result counts as `onThrow`.
   */
  protected abstract run(): Promise<void>;

  /** Ends the stream or the feed normally, after the handler and all interceptors have returned. */
  protected abstract finish(): unknown;

  /** Fails both ends. `mayHaveRun` tells the peer whether the handler may have done any work. */
  protected abstract abort(cause: unknown, mayHaveRun: boolean): void;

  /**
   * Recognises an error that the library itself gave the handler, such as the reason of its abort
   * signal, and returns the failure to send to the peer for it. Such an error is not the handler's
   * fault, so it causes no `handlerError` event. Returns `undefined` for any other error.
   */
  protected abstract ownFailure(error: unknown): RequestFailure | undefined;

  /** Called once, when the handler and its interceptors have all ended. */
  protected abstract onEnded(): void;

  /** Runs the interceptors and the handler. */
  start(): void {
    const { scope, hooks: { interceptors: { stream: interceptors } } } = this.parts;
    if (interceptors.length === 0) return scope.run(() => this.#begin());
    const next = (): Promise<void> => {
      if (this.#next !== undefined) return this.#next.promise;
      this.#next = Promise.withResolvers();
      // The stream or the feed may have failed while an interceptor was awaiting something.
      if (this.failure !== undefined) this.#next.reject(this.failure);
      else this.#begin();
      return this.#next.promise;
    };
    this.#conclude(scope.run(() => runChain(interceptors, this.call, next)));
  }

  /**
   * Reports that the handler has succeeded. Once `onReturn` or `onThrow` has been called, later
   * calls of either are ignored.
   */
  onReturn(): void {
    if (this.#state !== "running") return;
    this.#state = "ended";
    if (this.#next !== undefined) this.#next.resolve();
    else this.#conclude(Promise.resolve());
  }

  /** Reports that the handler has failed. */
  onThrow(error: unknown): void {
    if (this.#state !== "running") return;
    this.#state = !this.wrote && isDeclined(error) ? "declined" : "ended";
    if (this.#next !== undefined) this.#next.reject(error);
    else this.#conclude(Promise.reject(error));
  }

  #begin(): void {
    assertInvariant(this.#state === "new", "a handler is started at most once");
    this.#state = "running";
    this.run().catch((error) => this.onThrow(error));
  }

  /**
   * Waits for `outcome`, and ends the stream or the feed accordingly. `outcome` is the result of
   * the outermost interceptor, or of the handler if there are no interceptors. The returned promise
   * never rejects.
   */
  async #conclude(outcome: Promise<unknown>): Promise<void> {
    try {
      await outcome;
      // If the handler has failed, the peer must see a failure even if an interceptor has caught
      // the error. Otherwise the peer would take incomplete data for complete.
      await this.#next?.promise;
      if (this.#state === "new") {
        this.abort(new RequestFailure(UNKNOWN, "an interceptor has refused it"), false);
      } else {
        // This can fail only if the link has failed, which both ends learn from the link itself.
        await Promise.resolve(this.finish()).catch(() => {});
      }
    } catch (error) {
      const ran = this.#state === "running" || this.#state === "ended";
      const own = this.ownFailure(error);
      if (isDeclined(own ?? error)) this.parts.totals.declined++;
      else if (
        own === undefined && !isForwarded(error) &&
        (ran || this.failure === undefined || error !== this.failure)
      ) {
        this.parts.events.report("handler", error, this.call.peer, this.call.name);
      }
      this.abort(own ?? error, ran || !isDeclined(own ?? error));
      // An interceptor may have thrown while the handler is still running. The handler keeps its
      // concurrency slot until it ends.
      await this.#next?.promise.catch(() => {});
    }
    this.onEnded();
  }
}
