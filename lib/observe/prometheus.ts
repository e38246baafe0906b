import type { Metrics } from "../node/metrics.ts";
import { SERIES } from "./series.ts";

function quote(value: string): string {
  return `"${value.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n")}"`;
}

/** A snapshot in Prometheus's text format. */
export function prometheusText(metrics: Metrics): string {
  let text = "";
  for (const series of SERIES) {
    const name = series.kind === "counter" ? `${series.name}_total` : series.name;
    text += `# HELP ${name} ${series.help}\n# TYPE ${name} ${series.kind}\n`;
    for (const [value, labels] of series.samples(metrics)) {
      const pairs = Object.entries(labels).map(([key, label]) => `${key}=${quote(label)}`);
      text += `${name}${pairs.length > 0 ? `{${pairs.join(",")}}` : ""} ${value}\n`;
    }
  }
  return text;
}

/**
 * A handler for `Deno.serve` that answers every request with a service's metrics.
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
