import assert from "node:assert/strict";
import { context, metrics, propagation, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import { type Histogram, MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import {
  InMemorySpanExporter,
  SimpleSpanProcessor,
  TracerProvider,
} from "@opentelemetry/sdk-trace";
import { bytes, defineFeed, Message, none, splitEndpoint } from "../../mod.ts";
import { instrument } from "../../lib/observe/mod.ts";
import { type Cluster, Echo, failure, live, Note, ONE, times, Work } from "../support/cluster.ts";

class Reader extends MetricReader {
  protected onShutdown = () => Promise.resolve();
  protected onForceFlush = () => Promise.resolve();
}

async function traced(cluster: Cluster) {
  const exporter = new InMemorySpanExporter();
  const provider = new TracerProvider({ spanProcessors: [new SimpleSpanProcessor({ exporter })] });
  trace.setGlobalTracerProvider(provider);
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  cluster.defer(() => [trace, context, propagation].forEach((api) => api.disable()));
  const nodes = await Promise.all(times(3, () => cluster.node()));
  for (const node of nodes) instrument(node);
  return { nodes, spans: () => provider.forceFlush().then(() => exporter.getFinishedSpans()) };
}

live(
  "one trace spans three nodes, and concurrent requests keep their own parents",
  async (cluster) => {
    const { nodes: [a, b, c], spans } = await traced(cluster);
    b.handle(Work, (payload) => b.request(Echo, payload, c.address));
    await Promise.all(
      ["first", "second"].map((name) =>
        trace.getTracer("test").startActiveSpan(
          name,
          (span) => a.request(Work, ONE, b.address).finally(() => span.end()),
        )
      ),
    );
    const all = await spans();
    for (const name of ["first", "second"]) {
      const chain = all.filter((span) => span.name === name);
      for (const parent of chain) {
        chain.push(
          ...all.filter((span) => span.parentSpanContext?.spanId === parent.spanContext().spanId),
        );
      }
      assert.deepEqual(chain.map((span) => `${span.name} ${SpanKind[span.kind]}`), [
        `${name} INTERNAL`,
        "WORK CLIENT",
        "WORK SERVER",
        "ECHO_BYTES CLIENT",
        "ECHO_BYTES SERVER",
      ]);
      assert.equal(new Set(chain.map((span) => span.spanContext().traceId)).size, 1);
    }
  },
);

live("a failure marks both spans, and a one-way message is traced too", async (cluster) => {
  const { nodes: [a, b], spans } = await traced(cluster);
  b.handle(Note, () => {});
  b.handle(Work, () => assert.fail());
  a.send(Message.out(Note, ONE), b.address);
  await failure(a.request(Work, ONE, b.address), "UNKNOWN");
  const byKind = new Map((await spans()).map((span) => [span.kind, span]));
  for (const kind of [SpanKind.CLIENT, SpanKind.SERVER]) {
    assert.equal(byKind.get(kind)!.status.code, SpanStatusCode.ERROR);
  }
  assert.equal(
    byKind.get(SpanKind.CONSUMER)!.parentSpanContext!.spanId,
    byKind.get(SpanKind.PRODUCER)!.spanContext().spanId,
  );
});

live("an answer that is too late is a timeout at both ends", async (cluster) => {
  const { nodes: [a, b], spans } = await traced(cluster);
  const answered = Promise.withResolvers<void>();
  b.handle(Work, async (_, { timeLeftMs }) => {
    await b.sleep(timeLeftMs + 20);
    return answered.resolve(), ONE;
  });
  await a.request(Echo, ONE, b.address);
  await failure(a.request(Work, ONE, b.address, { timeoutMs: 500 }), "TIMEOUT");
  await answered.promise;
  await a.request(Echo, ONE, b.address);
  const ends = (await spans()).filter(({ name }) => name === "WORK")
    .map(({ status, attributes }) => [status.code, attributes["rpc.status_code"]]);
  assert.deepEqual(ends, times(2, () => [SpanStatusCode.ERROR, "TIMEOUT"]));
});

live(
  "a stream and a feed are traced from end to end, and a failure marks both",
  async (cluster) => {
    const { nodes: [a, b, c], spans } = await traced(cluster);
    const Feed = defineFeed({ name: "FEED", request: none, item: bytes });
    b.handleStream("STREAM", () => b.request(Echo, ONE, c.address).then(() => assert.fail()));
    b.handleFeed(Feed, async function* () {
      yield ONE;
      yield await b.request(Echo, ONE, c.address);
    });
    await Array.fromAsync(a.subscribe(Feed, undefined, b.address));
    await failure(Array.fromAsync((await a.openStream("STREAM", b.address)).readable), "UNKNOWN");
    await a.shutdown();
    const all = await spans();
    for (const [name, status] of [["FEED", "UNSET"], ["STREAM", "ERROR"]]) {
      const chain = all.filter((span) => span.name === name && span.kind === SpanKind.CLIENT);
      for (const parent of chain) {
        const { spanId } = parent.spanContext();
        chain.push(...all.filter((span) => span.parentSpanContext?.spanId === spanId));
      }
      assert.deepEqual(
        chain.map((span) =>
          `${span.name} ${SpanKind[span.kind]} ${SpanStatusCode[span.status.code]}`
        ),
        [
          `${name} CLIENT ${status}`,
          `${name} SERVER ${status}`,
          "ECHO_BYTES CLIENT UNSET",
          "ECHO_BYTES SERVER UNSET",
        ],
      );
    }
  },
);

live("a client's metrics reach the SDK, under the name that its peers give it", async (cluster) => {
  const reader = new Reader();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  cluster.defer(() => metrics.disable());
  const [client, node] = [cluster.client(), await cluster.node()];
  instrument(client);
  await client.request(Echo, ONE, node.address);
  const [{ metrics: all }] = (await reader.collect()).resourceMetrics.scopeMetrics;
  for (const name of ["internode_outbound_sent_messages", "internode_request_duration"]) {
    const [point] = all.find(({ descriptor }) => descriptor.name === name)!.dataPoints;
    assert.deepEqual(point.attributes, { peer: node.address, node: node.in.peer });
  }
  assert.deepEqual(client.seen.handlerError, []);
});

live("the metrics reach the SDK, with buckets below a millisecond", async (cluster) => {
  const reader = new Reader();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  cluster.defer(() => metrics.disable());
  const [a, b] = await cluster.pair();
  instrument(a);
  for (let i = 0; i < 3; i++) await a.request(Echo, ONE, b.address);
  const [{ metrics: all }] = (await reader.collect()).resourceMetrics.scopeMetrics;
  const point = (name: string) =>
    all.find(({ descriptor }) => descriptor.name === name)!.dataPoints[0];
  const sent = point("internode_outbound_sent_messages");
  assert.deepEqual([sent.value, sent.attributes], [3, { peer: b.address, node: a.address }]);
  const latency = point("internode_request_duration").value as Histogram;
  assert(latency.count === 3 && latency.buckets.boundaries[0] < 0.001);
});

live("spans have the attributes of the conventions for RPC", async (cluster) => {
  const { nodes: [node], spans } = await traced(cluster);
  class StoreError extends Error {}
  node.handle(Work, () => Promise.reject(new StoreError()));
  const [client, { port }] = [cluster.client(), splitEndpoint(node.address)];
  instrument(client);
  await client.request(Echo, ONE, `localhost:${port}`);
  await failure(client.request(Work, ONE, `localhost:${port}`), "UNKNOWN");
  const all = await spans();
  const attributes = (name: string, kind: SpanKind) =>
    all.find((span) => span.name === name && span.kind === kind)!.attributes;
  const shared = {
    "rpc.system": "internode",
    "rpc.system.name": "internode",
    "server.port": port,
    "network.peer.address": "127.0.0.1",
  };
  assert.deepEqual(attributes("ECHO_BYTES", SpanKind.CLIENT), {
    ...shared,
    "rpc.method": "ECHO_BYTES",
    "rpc.status_code": "OK",
    "server.address": "localhost",
    "network.peer.port": port,
  });
  const { "network.peer.port": clientPort, ...server } = attributes("WORK", SpanKind.SERVER);
  assert(Number(clientPort) > 1023 && clientPort !== port);
  assert.deepEqual(server, {
    ...shared,
    "rpc.method": "WORK",
    "rpc.status_code": "UNKNOWN",
    "error.type": "StoreError",
    "server.address": "127.0.0.1",
    "client.address": node.in.address,
  });
  assert.equal(attributes("WORK", SpanKind.CLIENT)["error.type"], "UNKNOWN");
});

live("a send's span ends as the send does, and a callback's at its outcome", async (cluster) => {
  const { nodes: [a, b], spans } = await traced(cluster);
  assert(!a.notify(Note, "no bytes" as never, b.address));
  const stop = a.intercept({ send: () => assert.fail() });
  assert.throws(() => a.notify(Note, ONE, b.address));
  stop();
  for (const verb of [Echo, Work]) {
    await new Promise((done) =>
      a.sendWithCallback(Message.out(verb, ONE), b.address, { onResponse: done, onFailure: done })
    );
  }
  assert.deepEqual(
    (await spans()).filter(({ kind }) => kind !== SpanKind.SERVER).map((span) =>
      `${SpanKind[span.kind]} ${SpanStatusCode[span.status.code]} ${span.attributes["error.type"]}`
    ),
    [
      "PRODUCER ERROR SERIALIZATION",
      "PRODUCER ERROR AssertionError",
      "CLIENT UNSET undefined",
      "CLIENT ERROR UNKNOWN_VERB",
    ],
  );
});

live(
  "each end records the duration of each call by method, with no traces too",
  async (cluster) => {
    const reader = new Reader();
    metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
    cluster.defer(() => metrics.disable());
    const [clients, node] = [times(2, () => cluster.client()), await cluster.node()];
    for (const service of [...clients, node]) instrument(service, { traces: false });
    node.handle(Work, () => assert.fail());
    for (const client of clients) {
      await client.request(Echo, ONE, node.address);
      await failure(client.request(Work, ONE, node.address), "UNKNOWN");
    }
    const [{ metrics: all }] = (await reader.collect()).resourceMetrics.scopeMetrics;
    const points = (name: string) => all.find((each) => each.descriptor.name === name)!.dataPoints;
    for (const side of ["client", "server"]) {
      assert.deepEqual(
        points(`rpc.${side}.call.duration`).map(({ attributes, value }) =>
          `${attributes["rpc.method"]} ${attributes["rpc.status_code"]} ${
            (value as Histogram).count
          }`
        ),
        ["ECHO_BYTES OK 2", "WORK UNKNOWN 2"],
      );
    }
    const received = points("internode_inbound_received_messages")
      .filter(({ attributes }) => attributes.node === node.address);
    assert.deepEqual(received.map(({ attributes, value }) => [attributes.peer, value]), [[
      "clients",
      4,
    ]]);
  },
);

live("with no SDK an instrumented node works as before", async (cluster) => {
  const [a, b] = await cluster.pair();
  for (const node of [a, b]) instrument(node);
  b.handle(Work, (_, { message }) => Uint8Array.of(message.headers.size));
  assert.deepEqual([...await a.request(Work, ONE, b.address)], [0]);
});
