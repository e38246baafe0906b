// The series that are labelled by verb (a message type, like a gRPC method). They come from
// `metrics().verbs`, which counts each verb's calls on the handler's side and on the caller's side.

import type { DurationMetrics, Metrics, VerbMetrics } from "../node/metrics.ts";
import type { Sample, Series } from "./series.ts";

type Role = "handler" | "caller";

/**
 * One histogram metric, which has a histogram for each set of labels. Only Prometheus gets these.
 * OpenTelemetry has no observable histogram, so `rpc_calls.ts` records call durations for it
 * instead.
 */
export interface HistogramSeries {
  readonly name: string;
  readonly help: string;
  histograms(metrics: Metrics): (readonly [DurationMetrics, Sample[1]])[];
}

function outcomes(role: Role, help: string): Series {
  const samplesOf = (row: VerbMetrics): Sample[] =>
    Object.entries(row[role]?.outcomes ?? {})
      .map(([outcome, count]) => [count, { verb: row.name, outcome }]);
  const samples = ({ verbs }: Metrics): Sample[] => verbs.flatMap(samplesOf);
  return { name: `internode_${role}_calls`, kind: "counter", help, samples };
}

function gauge(name: string, help: string, read: (row: VerbMetrics) => number | undefined): Series {
  const samples = ({ verbs }: Metrics): Sample[] =>
    verbs.filter((row) => read(row) !== undefined).map((row) => [read(row)!, { verb: row.name }]);
  return { name: `internode_${name}`, kind: "gauge", help, samples };
}

function durations(role: Role, help: string): HistogramSeries {
  const histograms: HistogramSeries["histograms"] = ({ verbs }) =>
    verbs.filter((row) => row[role]).map((row) => [row[role]!.durations, { verb: row.name }]);
  return { name: `internode_${role}_duration_seconds`, help, histograms };
}

/** The counters and gauges of each verb. */
export const VERB_SERIES: readonly Series[] = [
  outcomes("handler", "Received messages of the verb, by how they ended."),
  gauge("handler_running", "Handlers of the verb that run.", (row) => row.handler?.running),
  gauge(
    "handler_queued",
    "Messages that wait for the verb's handler.",
    (row) => row.handler?.queued,
  ),
  gauge("handler_limit", "How many handlers of the verb may run.", (row) => row.handler?.limit),
  outcomes("caller", "Sent messages of the verb, by how they ended."),
  gauge("caller_pending", "Requests of the verb that await a reply.", (row) => row.caller?.pending),
];

/** The duration histograms of each verb, on the handler's side and on the caller's side. */
export const VERB_HISTOGRAMS: readonly HistogramSeries[] = [
  durations("handler", "The time from the start of the verb's handler to its end."),
  durations("caller", "The time from a request of the verb to its reply or its failure."),
];
