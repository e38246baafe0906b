// The end of a stream or a feed that has the handler.

import {
  codecFailureReason,
  isAbortOf,
  isDeclined,
  RequestFailure,
  RequestFailureReason,
} from "../base/errors.ts";
import { messageOf, show } from "../base/text.ts";
import type { Timer } from "../base/timers.ts";
import { type Handshake, Refused, reportRefusal } from "../connect/admission.ts";
import { headerText } from "../message/message.ts";
import type { Extras } from "../message/params.ts";
import { runChain, type StreamCall, type StreamKind } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import type { Socket } from "../transport/transport.ts";
import { Control, type ControlMessage, headersOf } from "./control.ts";
import { LIMITS, Slot, type Slots } from "./slots.ts";
import { StreamLink } from "./stream_link.ts";

const { CLOSED, OVERLOADED, UNKNOWN, UNKNOWN_VERB } = RequestFailureReason;

/** A stream or a feed that has a handler and a place. */
export interface Accepted {
  readonly slot: Slot;
  readonly link: StreamLink;
  readonly call: StreamCall;
  readonly greeting: ControlMessage;
}

/** One run of the handler of a stream or a feed. */
export interface HandlerRun {
  /** Whether the handler has given the peer anything. */
  readonly wrote: boolean;
  /** Starts the link, and settles when the handler has ended. */
  run(): Promise<void>;
  /** Ends the link well. It is called if the handler and its interceptors have all returned. */
  finish(): unknown;
  /** What the peer is told of an error that the library gave the handler. It is no `handlerError`. */
  ownFailure(error: unknown): RequestFailure | undefined;
}

/** The handlers of a service, by kind and name. */
export type Handlers = Record<StreamKind, Map<string, (accepted: Accepted) => HandlerRun>>;

/** Serves a socket that a peer has dialled. It resolves when the connection has ended. */
export function accept(
  parts: Parts,
  slots: Slots,
  handlers: Handlers,
  handshake: Handshake,
): Promise<void> {
  const { timers, settings: { timeouts } } = parts;
  const slot = new Slot(parts, handshake.peer, "inbound");
  const link = slot.link = new StreamLink(parts, handshake);
  slots.add(slot);
  const handled = timers.limit(link.greeting, timeouts.handshakeMs, "opening it", slot.signal)
    .then((greeting) => {
      const call = admit(parts, slots, handlers, { slot, link, greeting }, handshake.socket);
      const accepted = { slot, link, call, greeting };
      return serve(parts, accepted, handlers[call.kind].get(call.name)!(accepted));
    })
    .catch((refusal) => link.abort(refusal, false));
  link.closed.then(() => {
    slot.connected = false;
    if (link.failure !== undefined) slot.abort(link.failure.reason, link.failure.message);
    // A handler that never ends must not keep the place of a stream that is long gone.
    const watch = (): Timer =>
      timers.after(timeouts.transferMs, () => {
        if (slot.receiver?.holdsData) timer = watch();
        else slots.delete(slot);
      });
    let timer = watch();
    handled.then(() => (timers.cancel(timer), slots.delete(slot)));
  });
  return link.closed;
}

/** Gives the slot its place, or throws what the peer is told. */
function admit(
  parts: Parts,
  slots: Slots,
  handlers: Handlers,
  { slot, link, greeting }: Omit<Accepted, "call">,
  socket: Socket,
): StreamCall {
  const { local } = parts;
  const name = greeting.text;
  const kind = greeting.kind === Control.SUBSCRIBE ? "feed" : "stream";
  if (kind === "stream" && greeting.kind !== Control.OPEN || !handlers[kind].has(name)) {
    throw new RequestFailure(UNKNOWN_VERB, `the peer has no ${kind} named ${show(name)}`);
  }
  if (local.stopping) throw new RequestFailure(CLOSED, "the peer is shutting down");
  link.title = `The ${kind} ${show(name)}`;
  let headers: Extras["headers"];
  try {
    headers = headersOf(greeting, local.rules);
  } catch (error) {
    const detail = `its headers were refused: ${messageOf(error)}`;
    throw new RequestFailure(codecFailureReason(error), detail);
  }
  if (!slots.tryCount(slot, kind)) {
    reportRefusal(parts, socket, new Refused("limit", `limits.${LIMITS[kind]} has been reached`));
    throw new RequestFailure(OVERLOADED, `the peer has reached limits.${LIMITS[kind]}`);
  }
  slot.name = name;
  return { kind, name, peer: slot.peer, header: (name) => headerText(headers, name) };
}

/** Runs the handler inside the interceptors. It never rejects. */
async function serve(parts: Parts, accepted: Accepted, handler: HandlerRun): Promise<void> {
  const { events, hooks, scope } = parts;
  const { slot: { signal }, link, call } = accepted;
  let running: Promise<void> | undefined;
  /** Whether the handler has begun, and has not declined. */
  let ran = false;
  const run = async (): Promise<void> => {
    // An interceptor may have waited.
    if (link.failure !== undefined) throw link.failure;
    ran = true;
    try {
      await handler.run();
    } catch (error) {
      ran = handler.wrote || !isDeclined(error);
      throw error;
    }
  };
  try {
    await scope.run(() => runChain(hooks.interceptors.stream, call, () => running ??= run()));
    // An interceptor cannot make a stream whole by ignoring its handler's failure.
    if (running !== undefined) await running;
    else return link.abort(new RequestFailure(UNKNOWN, "an interceptor has refused it"), false);
  } catch (error) {
    const own = isAbortOf(signal, error) ? signal.reason : handler.ownFailure(error);
    if (own === undefined && (ran || link.failure === undefined || error !== link.failure)) {
      events.report("handler", error, call.peer, call.name);
    }
    link.abort(own ?? error, ran || !isDeclined(own ?? error));
    // The handler keeps its place, even if an interceptor has given up on it.
    return await running?.catch(() => {});
  }
  // A failure here is the link's, which both ends know.
  await Promise.resolve(handler.finish()).catch(() => {});
}
