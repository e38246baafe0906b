// Reports a service to OpenTelemetry. The counters and gauges come from `series.ts`, and
// `rpc_calls.ts` adds a span and a duration for each call.

import {
  type BatchObservableResult,
  type Histogram,
  type Meter,
  metrics,
  trace,
} from "@opentelemetry/api";
import { checkKeys, checkOptional } from "../base/check.ts";
import { clientEndpoint, type Endpoint } from "../base/endpoint.ts";
import { internalsOf } from "../service/internals.ts";
import type { MessagingService } from "../service/messaging_service.ts";
import type { Side } from "./rpc_attributes.ts";
import { observeCalls } from "./rpc_calls.ts";
import { SERIES } from "./series.ts";

/** The options of {@link instrument}. */
export interface InstrumentOptions {
  /**
   * Whether to create spans and propagate their trace context in message headers. Default: true.
   */
  traces?: boolean;
  /** Whether to report the service's metrics and the duration of each call. Default: true. */
  metrics?: boolean;
}

/** The name of the OpenTelemetry instrumentation scope. */
const SCOPE = "@internode/messaging";

/**
 * The bucket boundaries for latency histograms, in seconds, from 50 microseconds to 10 s.
 * OpenTelemetry's default boundaries start at 5, which is useless for round trips of less than a
 * millisecond.
 */
const LATENCY_BUCKETS = [100, 1e3, 1e4, 1e5, 1e6, 1e7]
  .flatMap((micros) => [micros / 2, micros, micros * 2.5]).slice(0, -1).map((micros) =>
    micros / 1e6
  );

/**
 * The boundaries for call durations: `LATENCY_BUCKETS`, plus the other boundaries that
 * OpenTelemetry's semantic conventions for RPC recommend.
 */
const CALL_BUCKETS = [...LATENCY_BUCKETS, 0.075, 0.75, 7.5].sort((a, b) => a - b);

/**
 * Reports a service's spans and metrics to the global OpenTelemetry providers, and propagates trace
 * context with the global propagator. Register the providers and the propagator before calling
 * this. Returns a function that stops the reporting.
 */
export function instrument(service: MessagingService, options: InstrumentOptions = {}): () => void {
  checkKeys("The options object", options, ["traces", "metrics"]);
  checkOptional("traces", options.traces, "boolean");
  checkOptional("metrics", options.metrics, "boolean");
  const tracer = options.traces === false ? undefined : trace.getTracer(SCOPE);
  const meter = options.metrics === false ? undefined : metrics.getMeter(SCOPE);
  const durations = meter &&
    { client: callDuration(meter, "client"), server: callDuration(meter, "server") };
  const stops = [
    (tracer ?? meter) && observeCalls(service, { tracer, durations }),
    meter && observe(service, meter),
  ];
  return () => stops.forEach((stop) => stop?.());
}

function callDuration(meter: Meter, side: Side): Histogram {
  return meter.createHistogram(`rpc.${side}.call.duration`, {
    description: `How long a call takes at its ${side}.`,
    unit: "s",
    advice: { explicitBucketBoundaries: CALL_BUCKETS },
  });
}

/**
 * Reports every series, and each request's latency, to `meter`. Returns a function that stops the
 * reporting.
 */
function observe(service: MessagingService, meter: Meter): () => void {
  const instruments = SERIES.map(({ name, kind, help: description }) =>
    kind === "counter"
      ? meter.createObservableCounter(name, { description })
      : meter.createObservableGauge(name, { description })
  );
  const { local } = internalsOf(service).parts;
  // Several services may share a meter, so every value has a `node` label. A service that does not
  // listen has no address, and is labelled with the client name by which its peers know it.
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
