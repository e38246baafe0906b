// What serving a stream and serving a feed have in common: the checks, and the interceptors.

import {
  codecFailureReason,
  isDeclined,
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
import { type ControlMessage, headersOf } from "./control.ts";

const { CLOSED, OVERLOADED, UNKNOWN, UNKNOWN_VERB } = RequestFailureReason;

/** One run of the handler of a stream or a feed. */
export interface HandlerRun {
  readonly call: StreamCall;
  /** Set once the stream or the feed has failed. */
  readonly failure: RequestFailure | undefined;
  /** Whether the handler has given the peer anything. */
  readonly wrote: boolean;
  /** Accepts the stream or the feed, and settles when the handler has ended. */
  run(): Promise<void>;
  /** Ends it well. This is called if the handler and its interceptors have all returned. */
  finish(): unknown;
  /** Fails both ends. `mayHaveRun` is for the peer. */
  abort(cause: unknown, mayHaveRun: boolean): void;
  /** What the peer is told of an error that the library gave the handler. It is no `handlerError`. */
  ownFailure(error: unknown): RequestFailure | undefined;
}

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
  greeting: ControlMessage,
): StreamCall {
  if (local.stopping) throw new RequestFailure(CLOSED, "the peer is shutting down");
  try {
    const header = headerReader(headersOf(greeting, local.rules));
    return { kind, name: greeting.text, peer, certificate, header };
  } catch (error) {
    const detail = `its headers were refused: ${messageOf(error)}`;
    throw new RequestFailure(codecFailureReason(error), detail);
  }
}

function headerReader(headers: Extras["headers"]): StreamCall["header"] {
  return (name) => headerText(headers, name);
}

/** Runs the handler inside the interceptors. It never rejects. */
export async function runHandler(parts: Parts, handler: HandlerRun): Promise<void> {
  const { call } = handler;
  let running: Promise<void> | undefined;
  /** Whether the handler has begun, and has not declined. */
  let ran = false;
  const run = (): Promise<void> => {
    // An interceptor may have waited.
    if (handler.failure !== undefined) return Promise.reject(handler.failure);
    ran = true;
    return handler.run().catch((error) => {
      ran = handler.wrote || !isDeclined(error);
      throw error;
    });
  };
  try {
    const { stream: interceptors } = parts.hooks.interceptors;
    await parts.scope.run(() => runChain(interceptors, call, () => running ??= run()));
    // An interceptor cannot make a stream whole by ignoring its handler's failure.
    if (running !== undefined) await running;
    else return handler.abort(new RequestFailure(UNKNOWN, "an interceptor has refused it"), false);
  } catch (error) {
    const own = handler.ownFailure(error);
    if (own === undefined && (ran || handler.failure === undefined || error !== handler.failure)) {
      parts.events.report("handler", error, call.peer, call.name);
    }
    handler.abort(own ?? error, ran || !isDeclined(own ?? error));
    // The handler keeps its place, even if an interceptor has given up on it.
    return await running?.catch(() => {});
  }
  // A failure here is the link's, which both ends know.
  await Promise.resolve(handler.finish()).catch(() => {});
}
