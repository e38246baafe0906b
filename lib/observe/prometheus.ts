import type { Metrics } from "../node/metrics.ts";
import { type Sample, SERIES } from "./series.ts";
import { VERB_HISTOGRAMS } from "./verb_series.ts";

function quote(value: string): string {
  return `"${value.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n")}"`;
}

function line(name: string, [value, labels]: Sample): string {
  const pairs = Object.entries(labels).map(([key, label]) => `${key}=${quote(label)}`);
  return `${name}${pairs.length > 0 ? `{${pairs.join(",")}}` : ""} ${value}\n`;
}

/** Formats a snapshot from `service.metrics()` in Prometheus's text exposition format. */
export function prometheusText(metrics: Metrics): string {
  let text = "";
  for (const series of SERIES) {
    const name = series.kind === "counter" ? `${series.name}_total` : series.name;
    text += `# HELP ${name} ${series.help}\n# TYPE ${name} ${series.kind}\n`;
    for (const sample of series.samples(metrics)) text += line(name, sample);
  }
  for (const { name, help, histograms } of VERB_HISTOGRAMS) {
    text += `# HELP ${name} ${help}\n# TYPE ${name} histogram\n`;
    for (const [{ count, sumMs, buckets }, labels] of histograms(metrics)) {
      for (const bucket of buckets) {
        text += line(`${name}_bucket`, [bucket.count, {
          ...labels,
          le: `${bucket.upToMs / 1000}`,
        }]);
      }
      text += line(`${name}_bucket`, [count, { ...labels, le: "+Inf" }]);
      text += line(`${name}_sum`, [sumMs / 1000, labels]) + line(`${name}_count`, [count, labels]);
    }
  }
  return text;
}

/**
 * Creates an HTTP handler, such as `Deno.serve` takes, that answers every request with the
 * service's current metrics in Prometheus's text format.
 *
 * ```ts
 * import { MessagingService, prometheusHandler } from "@internode/messaging";
 *
 * const service = new MessagingService();
 * Deno.serve({ hostname: "127.0.0.1", port: 9100 }, prometheusHandler(service));
 * ```
 */
export function prometheusHandler(
  service: { metrics(): Metrics },
): (request?: Request) => Response {
  const headers = { "content-type": "text/plain; version=0.0.4; charset=utf-8" };
  return () => new Response(prometheusText(service.metrics()), { headers });
}
