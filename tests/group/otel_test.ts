import assert from "node:assert/strict";
import { context, metrics, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import {
  InMemorySpanExporter,
  SimpleSpanProcessor,
  TracerProvider,
} from "@opentelemetry/sdk-trace";
import { PeerGroup } from "../../lib/group/mod.ts";
import { instrument } from "../../lib/observe/mod.ts";
import { live } from "../support/cluster.ts";
import { decline, Put } from "./rig.ts";

class Reader extends MetricReader {
  protected onShutdown = () => Promise.resolve();
  protected onForceFlush = () => Promise.resolve();
}

live("each attempt is a span of the caller's, and a group's counts reach the SDK", async (c) => {
  const [exporter, reader] = [new InMemorySpanExporter(), new Reader()];
  const provider = new TracerProvider({ spanProcessors: [new SimpleSpanProcessor({ exporter })] });
  trace.setGlobalTracerProvider(provider);
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  c.defer(() => [trace, context, metrics].forEach((api) => api.disable()));
  const [client, peers] = [c.client(), await c.pair()];
  let runs = 0;
  for (const peer of peers) peer.handle(Put, () => runs++ === 0 ? decline() : 1);
  instrument(client);
  using group = new PeerGroup(client, peers.map(({ address }) => address));
  const parent = trace.getTracer("test").startSpan("parent");
  await context.with(trace.setSpan(context.active(), parent), () => group.request(Put, ""));
  await provider.forceFlush();
  const { spanId } = parent.spanContext();
  assert.deepEqual(
    exporter.getFinishedSpans().map((
      span,
    ) => [span.parentSpanContext?.spanId, span.attributes["error.type"]]),
    [[spanId, "OVERLOADED"], [spanId, undefined]],
  );
  const [{ metrics: all }] = (await reader.collect()).resourceMetrics.scopeMetrics;
  const [{ value, attributes }] = all.find(({ descriptor }) =>
    descriptor.name === "internode_group_retries"
  )!.dataPoints;
  assert.deepEqual([value, attributes.group], [1, "group"]);
});
