// What serving a stream and serving a feed have in common: the checks, and the interceptors.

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

/** The refusal of a stream or a feed that has no handler. */
export function unknownName(kind: StreamKind, name: string): RequestFailure {
  return new RequestFailure(UNKNOWN_VERB, `the peer has no ${kind} named ${show(name)}`);
}

/** Counts and reports a refusal at a limit, and returns what the peer is told. */
export function limitReached(parts: Parts, socket: Socket, limit: string): RequestFailure {
  reportRefusal(parts, socket, new Refused("limit", `limits.${limit} has been reached`));
  return new RequestFailure(OVERLOADED, `the peer has reached limits.${limit}`);
}

/** The call that an OPEN or a SUBSCRIBE asks for. If it is refused, this throws what the peer is told. */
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
 * One run of the handler of a stream or a feed, inside the interceptors. Without interceptors it
 * holds no promise while the handler runs, which keeps an idle feed small.
 */
export abstract class HandlerRun {
  readonly call: StreamCall;
  protected readonly parts: Parts;
  /** "declined" means that the handler has ended, and has said that it did nothing. */
  #state: "new" | "running" | "ended" | "declined" = "new";
  /** What the innermost interceptor's `next` has returned. */
  #next: PromiseWithResolvers<void> | undefined;

  constructor(parts: Parts, call: StreamCall) {
    this.parts = parts;
    this.call = call;
  }

  /** Set once the stream or the feed has failed. */
  abstract get failure(): RequestFailure | undefined;

  /** Whether the handler has given the peer anything. */
  protected abstract get wrote(): boolean;

  /** Accepts the stream or the feed and starts its handler, whose end goes to `onReturn` or `onThrow`. */
  protected abstract run(): Promise<void>;

  /** Ends it well. This is called if the handler and its interceptors have all returned. */
  protected abstract finish(): unknown;

  /** Fails both ends. `mayHaveRun` is for the peer. */
  protected abstract abort(cause: unknown, mayHaveRun: boolean): void;

  /** What the peer is told of an error that the library gave the handler. It is no `handlerError`. */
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
      // An interceptor may have waited.
      if (this.failure !== undefined) this.#next.reject(this.failure);
      else this.#begin();
      return this.#next.promise;
    };
    this.#conclude(scope.run(() => runChain(interceptors, this.call, next)));
  }

  /** The handler has ended well. Only the first call of this or of `onThrow` counts. */
  onReturn(): void {
    if (this.#state !== "running") return;
    this.#state = "ended";
    if (this.#next !== undefined) this.#next.resolve();
    else this.#conclude(Promise.resolve());
  }

  /** The handler has failed. */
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

  /** Tells the peer the outcome of the outermost interceptor, or else of the handler. It never rejects. */
  async #conclude(outcome: Promise<unknown>): Promise<void> {
    try {
      await outcome;
      // An interceptor cannot make a stream whole by ignoring its handler's failure.
      await this.#next?.promise;
      if (this.#state === "new") {
        this.abort(new RequestFailure(UNKNOWN, "an interceptor has refused it"), false);
      } else {
        // A failure here is the link's, which both ends know.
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
      // The handler keeps its place, even if an interceptor has given up on it.
      await this.#next?.promise.catch(() => {});
    }
    this.onEnded();
  }
}
