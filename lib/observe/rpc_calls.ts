// Creates an OpenTelemetry span and records a duration for each call that a service makes or
// handles. It does so by adding interceptors to the service.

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

/** Where calls are reported. Leave `tracer` or `durations` undefined to turn that signal off. */
export interface CallReporting {
  readonly tracer: Tracer | undefined;
  readonly durations: Readonly<Record<Side, Histogram>> | undefined;
}

/** A call that is being traced and timed. */
interface ObservedCall {
  /**
   * The OpenTelemetry context in which the call's span is active, or `undefined` without tracing.
   */
  readonly callContext: Context | undefined;
  /** Ends the span and records the duration. */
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

/** Starts to report every call of `service`. Returns a function that stops the reporting. */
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
  ): ObservedCall => {
    const side = kind === CLIENT || kind === PRODUCER ? "client" : "server";
    const known = callAttributes(parts, side, name, peer);
    // A stream uses its own socket. If the peer is not addressed by IP address, the sockets that
    // carry its messages may lead to a different address, so the network attributes are left out.
    const network = (): Attributes =>
      isStream && !isIp(splitEndpoint(peer).hostname) ? {} : networkAttributes(parts, peer);
    const began = parts.clock.now();
    const span = tracer?.startSpan(name, {
      kind,
      attributes: {
        ...known,
        ...network(),
        ...side === "server" && { "client.address": splitEndpoint(peer).hostname },
        // Older versions of the semantic conventions use this key instead of `rpc.system.name`.
        "rpc.system": RPC_SYSTEM,
      },
    }, parent);
    const end = (failed: boolean, error?: unknown): void => {
      const outcome = outcomeAttributes(side, failed, error);
      // The span of a one-way message ends as soon as the message is queued. That says nothing
      // about how long delivery or handling takes, so no duration is recorded.
      if (kind !== PRODUCER) {
        durations?.[side].record((parts.clock.now() - began) / 1000, { ...known, ...outcome });
      }
      // The network attributes are set again here, because the first call to a host name begins
      // before any socket exists.
      if (side === "client") span?.setAttributes(network());
      span?.setAttributes(outcome);
      if (failed) span?.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error) });
      span?.end();
    };
    return { callContext: span && trace.setSpan(parent, span), end };
  };

  const outbound = (
    name: string,
    call: Carrier & { peer: Endpoint },
    kind: SpanKind,
    isStream: boolean = false,
  ): ObservedCall => {
    const observed = begin(name, call.peer, kind, context.active(), isStream);
    if (observed.callContext !== undefined) propagation.inject(observed.callContext, call, setter);
    return observed;
  };

  // The parent of a handler's span comes only from the message's headers. The context that is
  // active when a handler starts belongs to the socket's read loop, and is unrelated to the
  // message.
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

/**
 * Returns a callback that ends the call. Its argument is the failure, or `undefined` on success.
 */
function endingOf({ end }: ObservedCall): (failure: unknown) => void {
  return (failure) => end(failure !== undefined, failure);
}

/**
 * Wraps an inbound call so that it is reported as a timeout if the handler succeeds after the
 * deadline. The caller has seen a timeout by then, so both ends report the same outcome.
 */
function withDeadline({ callContext, end }: ObservedCall, handler: HandlerContext): ObservedCall {
  return {
    callContext,
    end(failed: boolean, error?: unknown): void {
      if (failed || handler.timeLeftMs > 0) return end(failed, error);
      end(true, new RequestFailure(RequestFailureReason.TIMEOUT, "The answer came too late"));
    },
  };
}

/** Runs `next` with the call's span active, and ends the call when `next` settles. */
async function within({ callContext, end }: ObservedCall, next: Next): Promise<unknown> {
  let result: unknown;
  try {
    result = await (callContext === undefined ? next() : context.with(callContext, next));
  } catch (error) {
    end(true, error);
    throw error;
  }
  end(false);
  return result;
}
