import {
  type Attributes,
  type BatchObservableResult,
  type Context,
  context,
  type Meter,
  metrics,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type TextMapGetter,
  type TextMapSetter,
  trace,
} from "@opentelemetry/api";
import { checkKeys, checkOptional } from "../base/check.ts";
import { clientEndpoint, type Endpoint, splitEndpoint } from "../base/endpoint.ts";
import { RequestFailure } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { HandlerContext } from "../message/handler.ts";
import type { InboundCall, OutboundCall, StreamCall } from "../node/interceptors.ts";
import { internalsOf } from "../service/internals.ts";
import type { MessagingService } from "../service/messaging_service.ts";
import { SERIES } from "./series.ts";

/** What {@link instrument} takes besides the service. */
export interface InstrumentOptions {
  /** Whether to make spans and carry their context in headers. Default: true. */
  traces?: boolean;
  /** Whether to report the service's metrics and the latency of replies. Default: true. */
  metrics?: boolean;
}

const SCOPE = "@internode/messaging";

/** In seconds. The default buckets begin at 5, and a round trip takes well under a millisecond. */
const LATENCY_BUCKETS = [100, 1e3, 1e4, 1e5, 1e6, 1e7]
  .flatMap((micros) => [micros / 2, micros, micros * 2.5]).slice(0, -1).map((micros) =>
    micros / 1e6
  );

type Carrier = Pick<OutboundCall, "headers">;

const setter: TextMapSetter<Carrier> = {
  set: (call: Carrier, name: string, value: string): void => void call.headers.set(name, value),
};

const getter: TextMapGetter<HandlerContext | StreamCall> = {
  keys: (call): string[] =>
    "message" in call ? [...call.message.headers.keys()] : propagation.fields(),
  get: (call, name): string | undefined => call.header(name),
};

/**
 * Reports a service's spans and metrics to the global OpenTelemetry providers, and carries trace
 * context with the global propagator. Register those first. Returns a function that stops it.
 */
export function instrument(service: MessagingService, options: InstrumentOptions = {}): () => void {
  checkKeys("The options object", options, ["traces", "metrics"]);
  checkOptional("traces", options.traces, "boolean");
  checkOptional("metrics", options.metrics, "boolean");
  const stops = [
    options.traces === false ? undefined : traceCalls(service),
    options.metrics === false ? undefined : observe(service, metrics.getMeter(SCOPE)),
  ];
  return () => stops.forEach((stop) => stop?.());
}

function traceCalls(service: MessagingService): () => void {
  const tracer = trace.getTracer(SCOPE);
  const start = (
    name: string,
    peer: Endpoint,
    kind: SpanKind,
    parent: Context,
  ): [Span, Context] => {
    const { hostname, port } = splitEndpoint(peer);
    const attributes: Attributes = {
      "rpc.system": "internode",
      "rpc.method": name,
      "network.peer.address": hostname,
      "network.peer.port": port,
    };
    const span = tracer.startSpan(name, { kind, attributes }, parent);
    return [span, trace.setSpan(parent, span)];
  };
  const { interceptors } = internalsOf(service).parts.hooks;
  const stopOpenings = interceptors.append("openObservers", (call) => {
    const [span, inside] = start(call.name, call.peer, SpanKind.CLIENT, context.active());
    propagation.inject(inside, call, setter);
    return (failure: unknown): void => {
      if (failure !== undefined) markFailed(span, failure);
      span.end();
    };
  });
  const stopCalls = service.intercept({
    request(call: OutboundCall, next: () => Promise<unknown>): Promise<unknown> {
      const [span, inside] = start(call.verb.name, call.peer, SpanKind.CLIENT, context.active());
      propagation.inject(inside, call, setter);
      return within(span, inside, next);
    },
    send(call: OutboundCall): void {
      const [span, inside] = start(call.verb.name, call.peer, SpanKind.PRODUCER, context.active());
      propagation.inject(inside, call, setter);
      span.end();
    },
    handle(call: InboundCall, next: () => Promise<unknown>): Promise<unknown> {
      // The active context here is the read loop's, which has nothing to do with this message.
      const parent = propagation.extract(ROOT_CONTEXT, call.context, getter);
      const kind = call.verb.reply === undefined ? SpanKind.CONSUMER : SpanKind.SERVER;
      return within(...start(call.verb.name, call.peer, kind, parent), next);
    },
    stream(call: StreamCall, next: () => Promise<unknown>): Promise<unknown> {
      const parent = propagation.extract(ROOT_CONTEXT, call, getter);
      return within(...start(call.name, call.peer, SpanKind.SERVER, parent), next);
    },
  });
  return () => (stopOpenings(), stopCalls());
}

function markFailed(span: Span, error: unknown): void {
  span.setAttribute("error.type", error instanceof RequestFailure ? error.reason : "_OTHER");
  span.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error) });
}

async function within(span: Span, inside: Context, next: () => Promise<unknown>): Promise<unknown> {
  try {
    return await context.with(inside, next);
  } catch (error) {
    markFailed(span, error);
    throw error;
  } finally {
    span.end();
  }
}

function observe(service: MessagingService, meter: Meter): () => void {
  const instruments = SERIES.map(({ name, kind, help: description }) =>
    kind === "counter"
      ? meter.createObservableCounter(name, { description })
      : meter.createObservableGauge(name, { description })
  );
  const { local } = internalsOf(service).parts;
  // Several services may share a meter. One that does not listen goes by the name that its peers give it.
  const nameOf = (): Endpoint => local.address ?? clientEndpoint(local.incarnation);
  const collect = (result: BatchObservableResult): void => {
    const snapshot = service.metrics();
    const node = nameOf();
    SERIES.forEach((series, index) => {
      for (const [value, labels] of series.samples(snapshot)) {
        result.observe(instruments[index], value, { ...labels, node });
      }
    });
  };
  meter.addBatchObservableCallback(collect, instruments);
  const latency = meter.createHistogram("internode_request_duration", {
    description: "The time from a request to its reply.",
    unit: "s",
    advice: { explicitBucketBoundaries: LATENCY_BUCKETS },
  });
  const unsubscribe = service.latencySubscribers.add((peer, latencyMs) =>
    latency.record(latencyMs / 1000, { peer, node: nameOf() })
  );
  return () => {
    meter.removeBatchObservableCallback(collect, instruments);
    unsubscribe();
  };
}
