// Makes a span and records a duration for each call that a service makes or handles.

import {
  type Attributes,
  type Context,
  context,
  type Histogram,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  type TextMapGetter,
  type TextMapSetter,
  trace,
  type Tracer,
} from "@opentelemetry/api";
import { type Endpoint, isIp, splitEndpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { HandlerContext } from "../message/handler.ts";
import type { InboundCall, OutboundCall, StreamCall } from "../node/interceptors.ts";
import { internalsOf } from "../service/internals.ts";
import type { MessagingService } from "../service/messaging_service.ts";
import { outcomeOf } from "../service/send_outcome.ts";
import {
  callAttributes,
  networkAttributes,
  outcomeAttributes,
  RPC_SYSTEM,
  type Side,
} from "./rpc_attributes.ts";

/** Where calls are reported. Either may be left out. */
export interface CallReporting {
  readonly tracer: Tracer | undefined;
  readonly durations: Readonly<Record<Side, Histogram>> | undefined;
}

/** A call that has begun. */
interface Observed {
  /** The context that holds its span, if it has one. */
  readonly inside: Context | undefined;
  end(failed: boolean, error?: unknown): void;
}

type Carrier = Pick<OutboundCall, "headers">;
type Next = () => Promise<unknown>;

const { CLIENT, CONSUMER, PRODUCER, SERVER } = SpanKind;

const setter: TextMapSetter<Carrier> = {
  set: (call: Carrier, name: string, value: string): void => void call.headers.set(name, value),
};

const getter: TextMapGetter<HandlerContext | StreamCall> = {
  keys: (call): string[] =>
    "message" in call ? [...call.message.headers.keys()] : propagation.fields(),
  get: (call, name): string | undefined => call.header(name),
};

/** Reports every call of a service. Returns a function that stops it. */
export function observeCalls(
  service: MessagingService,
  { tracer, durations }: CallReporting,
): () => void {
  const { parts } = internalsOf(service);

  const begin = (
    name: string,
    peer: Endpoint,
    kind: SpanKind,
    parent: Context,
    isStream: boolean = false,
  ): Observed => {
    const side = kind === CLIENT || kind === PRODUCER ? "client" : "server";
    const known = callAttributes(parts, side, name, peer);
    // A stream has a socket of its own, of which the peer's message connections say nothing.
    const network = (): Attributes =>
      isStream && !isIp(splitEndpoint(peer).hostname) ? {} : networkAttributes(parts, peer);
    const began = parts.clock.now();
    const span = tracer?.startSpan(name, {
      kind,
      attributes: {
        ...known,
        ...network(),
        ...side === "server" && { "client.address": splitEndpoint(peer).hostname },
        // The name that the conventions had before `rpc.system.name`.
        "rpc.system": RPC_SYSTEM,
      },
    }, parent);
    const end = (failed: boolean, error?: unknown): void => {
      const outcome = outcomeAttributes(side, failed, error);
      // A one-way message ends when it is queued, which says nothing of the time that it takes.
      if (kind !== PRODUCER) {
        durations?.[side].record((parts.clock.now() - began) / 1000, { ...known, ...outcome });
      }
      // The first call to a host name begins before there is a socket.
      if (side === "client") span?.setAttributes(network());
      span?.setAttributes(outcome);
      if (failed) span?.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error) });
      span?.end();
    };
    return { inside: span && trace.setSpan(parent, span), end };
  };

  const outbound = (
    name: string,
    call: Carrier & { peer: Endpoint },
    kind: SpanKind,
    isStream: boolean = false,
  ): Observed => {
    const observed = begin(name, call.peer, kind, context.active(), isStream);
    if (observed.inside !== undefined) propagation.inject(observed.inside, call, setter);
    return observed;
  };

  // The active context of a handler is the read loop's, which has nothing to do with its message.
  const parentOf = (carrier: HandlerContext | StreamCall): Context =>
    tracer ? propagation.extract(ROOT_CONTEXT, carrier, getter) : ROOT_CONTEXT;

  const stopOpenings = parts.hooks.interceptors.append(
    "openObservers",
    (call) => endingOf(outbound(call.name, call, CLIENT, true)),
  );
  const stopCalls = service.intercept({
    request: (call: OutboundCall, next: Next) =>
      within(outbound(call.verb.name, call, CLIENT), next),
    send(call: OutboundCall): void {
      const { awaitsReply, listeners } = outcomeOf(call);
      listeners.push(endingOf(outbound(call.verb.name, call, awaitsReply ? CLIENT : PRODUCER)));
    },
    handle({ verb, peer, context }: InboundCall, next: Next): Promise<unknown> {
      const kind = verb.reply === undefined ? CONSUMER : SERVER;
      const observed = begin(verb.name, peer, kind, parentOf(context));
      return within(kind === SERVER ? withDeadline(observed, context) : observed, next);
    },
    stream: (call: StreamCall, next: Next) =>
      within(begin(call.name, call.peer, SERVER, parentOf(call), true), next),
  });
  return () => (stopOpenings(), stopCalls());
}

/** A function that ends a call, and takes its failure if it has one. */
function endingOf({ end }: Observed): (failure: unknown) => void {
  return (failure) => end(failure !== undefined, failure);
}

/** Ends a handler's call as a timeout if its answer is too late, since that is what its caller gets. */
function withDeadline({ inside, end }: Observed, handler: HandlerContext): Observed {
  return {
    inside,
    end(failed: boolean, error?: unknown): void {
      if (failed || handler.timeLeftMs > 0) return end(failed, error);
      end(true, new RequestFailure(RequestFailureReason.TIMEOUT, "The answer came too late"));
    },
  };
}

async function within({ inside, end }: Observed, next: Next): Promise<unknown> {
  let result: unknown;
  try {
    result = await (inside === undefined ? next() : context.with(inside, next));
  } catch (error) {
    end(true, error);
    throw error;
  }
  end(false);
  return result;
}
