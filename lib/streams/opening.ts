// The steps that opening a stream and subscribing to a feed have in common: checking the options,
// running the `open` interceptors, encoding the first control message, and dialling.

import { isSignal } from "../base/brand.ts";
import { EMPTY } from "../base/bytes.ts";
import { invalid } from "../base/check.ts";
import { type Endpoint, isClient } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason, TooLargeError } from "../base/errors.ts";
import { beginNestedCall, hasNotRun, parentSignalOf } from "../base/nested_calls.ts";
import { messageOf, show } from "../base/text.ts";
import { isLegacy } from "../codec/versions.ts";
import { dial, type Dialled } from "../connect/dial.ts";
import { checkParent, isThenable } from "../message/handler.ts";
import { copyHeaders, toHeaders } from "../message/message.ts";
import { encodeParams } from "../message/params.ts";
import { type OpenCall, outboundHookFailure, type StreamKind } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import { encodeStreamControl, StreamControlKind, type StreamControlMessage } from "./control.ts";
import type { SubscribeOptions } from "./feed.ts";
import type { Slot } from "./slots.ts";

const { CLOSED, NODE_DOWN, OVERLOADED, TIMEOUT, TOO_LARGE } = RequestFailureReason;

/** One attempt to open a stream or a feed. */
export class Opening {
  readonly #parts: Parts;
  readonly #call: OpenCall;
  /** The abort signal of the handler that was given as `parent`, which identifies that handler. */
  readonly #parent: AbortSignal | undefined;
  /** Called with the failure, if any, when the stream or the feed ends. Tracing uses this. */
  #observers: ((failure: unknown) => void)[] = [];

  /** Throws if an option is invalid, the signal has aborted, or the peer cannot be dialled now. */
  constructor(
    parts: Parts,
    kind: StreamKind,
    name: string,
    peer: Endpoint,
    { signal, headers, parent }: SubscribeOptions,
  ) {
    this.#parts = parts;
    this.#call = { kind, name, peer, headers: copyHeaders(headers ?? {}) };
    if (signal !== undefined && !isSignal(signal)) invalid("signal", "an AbortSignal", signal);
    checkParent(parent);
    this.#parent = parentSignalOf(parent);
    signal?.throwIfAborted();
    const { stopping, phase } = parts.local;
    if (stopping && (parent === undefined || phase === "closed")) {
      throw this.#failure(CLOSED, "the service is shutting down");
    }
    if (isClient(peer)) throw this.#failure(NODE_DOWN, "the peer does not listen");
  }

  /**
   * Returns the failure for the caller when this node has reached a limit, such as "maxStreams".
   */
  limitReached(limit: string): RequestFailure {
    return this.#failure(OVERLOADED, `this node has reached limits.${limit}`);
  }

  /**
   * Converts an error that occurred while opening into the caller's failure. `sent` says whether
   * the OPEN or the SUBSCRIBE may have reached the peer, and becomes `mayHaveRun`.
   */
  failureFor(cause: unknown, sent: boolean): RequestFailure {
    if (cause instanceof RequestFailure && cause.peer !== undefined) return cause;
    const otherwise = (cause as Error)?.name === "TimeoutError" ? TIMEOUT : CLOSED;
    const reason = cause instanceof TooLargeError ? TOO_LARGE : otherwise;
    return this.#failure(reason, messageOf(cause), cause, sent);
  }

  /** Runs the `open` interceptors in order. It rejects with the error that the caller is to get. */
  async intercept(): Promise<void> {
    const { open, openObservers } = this.#parts.hooks.interceptors;
    this.#observers = openObservers.map((observe) => observe(this.#call));
    const endNested = this.#parent && beginNestedCall(this.#parent);
    if (endNested) this.#observers.push((failure) => endNested(!hasNotRun(failure), failure));
    try {
      for (const hook of open) {
        const result = hook(this.#call);
        if (isThenable(result)) await result;
      }
    } catch (error) {
      throw outboundHookFailure(error, this.#call.peer);
    }
  }

  /** Encodes the OPEN of a stream. Throws if the message takes more than `limit` bytes. */
  encodeOpen(limit: number): Uint8Array {
    const { name } = this.#call;
    return encodeOrThrow({ kind: StreamControlKind.OPEN, name, params: this.#params() }, limit);
  }

  /** Encodes the SUBSCRIBE of a feed. Throws if the message takes more than `limit` bytes. */
  encodeSubscribe(request: Uint8Array, limit: number): Uint8Array {
    const fields = { name: this.#call.name, request, requestBytes: request.length };
    return encodeOrThrow(
      { kind: StreamControlKind.SUBSCRIBE, ...fields, params: this.#params() },
      limit,
    );
  }

  /**
   * Notifies the observers that the stream or the feed has ended. If it has failed, `failure` is a
   * function that returns the error. A function is passed so that no error is built when there are
   * no observers.
   */
  end(failure: (() => unknown) | undefined): void {
    for (const observer of this.#observers.splice(0)) observer(failure?.());
  }

  /** Encodes the headers as they are now, which includes any changes by the interceptors. */
  #params(): Uint8Array {
    const headers = toHeaders(this.#call.headers);
    return encodeParams({ headers }, 0, this.#parts.local.rules) ?? EMPTY;
  }

  #failure(
    reason: RequestFailureReason,
    detail: string,
    cause?: unknown,
    mayHaveRun: boolean = false,
  ): RequestFailure {
    const { kind, name, peer } = this.#call;
    const message = `Cannot open the ${kind} ${show(name)} to ${peer}: ${detail}`;
    return new RequestFailure(reason, message, { peer, cause, mayHaveRun });
  }
}

function encodeOrThrow(message: StreamControlMessage, limit: number): Uint8Array {
  const payload = encodeStreamControl(message);
  if (payload.length > limit) throw new TooLargeError("its headers do not fit a frame");
  return payload;
}

/** Dials the slot's peer, and completes the handshake of a connection for a stream or feeds. */
export async function dialFor(parts: Parts, kind: StreamKind, slot: Slot): Promise<Dialled> {
  const { local } = parts;
  const claim = (socket: Socket): Endpoint | undefined => local.aliasOn(socket) ?? local.address;
  const dialled = await dial(parts, { peer: slot.peer, purpose: "stream", claim }, slot.signal);
  if (!isLegacy(dialled.version) && !slot.signal.aborted) return dialled;
  dialled.socket.close();
  slot.signal.throwIfAborted();
  throw new Error(`${kind}s need messaging version 12 or later`);
}
