import assert from "node:assert/strict";
import type { AcceptedStream, PeerStream, StreamHandler } from "../../mod.ts";
import { failure, live, never, ONE, simulated, type VirtualCluster } from "../support/cluster.ts";

/** Resolves to the time at which `signal` aborts. */
const abortOf = (cluster: VirtualCluster, signal: AbortSignal) =>
  new Promise<number>((resolve) => signal.addEventListener("abort", () => resolve(cluster.now)));
const idle = (writable: WritableStream<Uint8Array>) => new ReadableStream().pipeTo(writable);
const send = ({ writable }: PeerStream) => ReadableStream.from([ONE]).pipeTo(writable);

/** Handlers that write nothing. Those that are marked `asked` are first sent a query. */
const WATCHES: Record<
  string,
  { asked?: true; watch(c: VirtualCluster, s: AcceptedStream): unknown }
> = {
  "pipes an idle source": { watch: (_, { writable }) => idle(writable) },
  "begins to pipe later": { watch: (c, { writable }) => c.sleep(500).then(() => idle(writable)) },
  "holds a writer": { watch: (_, { writable }) => writable.getWriter().closed },
  "waits for its signal": { watch: (c, { signal }) => abortOf(c, signal) },
  "has read a query": {
    asked: true,
    watch: (_, { readable, writable }) => Array.fromAsync(readable).then(() => idle(writable)),
  },
};

for (const [name, { asked, watch }] of Object.entries(WATCHES)) {
  simulated(`a cancel before the first byte frees a watch that ${name}`, async (cluster) => {
    const [a, b] = await cluster.pair({ limits: { maxStreams: 1 } });
    let ended = 0;
    b.handleStream("watch", (s) => Promise.try(watch, cluster, s).finally(() => ended++));
    for (const visits of [1, 2]) {
      const stream = await a.openStream("watch", b.address);
      if (asked) await send(stream);
      await cluster.sleep(50).then(() => stream.readable.cancel());
      await cluster.sleep(1500);
      assert.deepEqual([ended, a.metrics().openStreams, b.seen.handlerError], [visits, 0, []]);
    }
  });
}

live("a cancel before the first byte ends an idle pipe, on this runtime's streams", async (c) => {
  const [client, node] = [c.client(), await c.node()];
  const { promise: cancelled, resolve: cancel } = Promise.withResolvers();
  node.handleStream("watch", ({ writable }) => new ReadableStream({ cancel }).pipeTo(writable));
  await (await client.openStream("watch", node.address)).readable.cancel();
  assert.match(String(await cancelled), /stopped reading/);
});

const DEAF: Record<string, StreamHandler> = {
  "never ends": never,
  "has returned": () => {},
  "waits for an upload": ({ readable }) => Array.fromAsync(readable),
};

for (const [name, handler] of Object.entries(DEAF)) {
  simulated(`a cancelled stream whose handler ${name} ends after transferMs`, async (cluster) => {
    const [a, b] = await cluster.pair({ timeouts: { transferMs: 30_000 } });
    b.handleStream("s", handler);
    await (await a.openStream("s", b.address)).readable.cancel();
    const open = () => [a, b].map((node) => node.metrics().openStreams);
    assert.deepEqual(await cluster.sleep(29_000).then(open), [1, 1]);
    assert.deepEqual(await cluster.sleep(2000).then(open), [0, 0]);
  });
}

simulated("a node ends a cancelled stream that its opener would keep", async (cluster) => {
  const [a, b] = [await cluster.node(), await cluster.node({ timeouts: { transferMs: 30_000 } })];
  b.handleStream("s", never);
  await (await a.openStream("s", b.address)).readable.cancel();
  await cluster.sleep(32_000);
  assert.equal(b.metrics().openStreams, 0);
});

simulated("an opener that cancels and then uploads has not left", async (cluster) => {
  const [a, b] = await cluster.pair();
  const stored: Uint8Array[] = [];
  b.handleStream("put", async ({ readable, writable, signal }) => {
    await cluster.sleep(1000);
    await readable.pipeTo(new WritableStream({ write: (c) => void stored.push(c) }), { signal });
    await cluster.sleep(5000).then(() => writable.close());
    stored.push(ONE);
  });
  const { readable, writable } = await a.openStream("put", b.address);
  await readable.cancel();
  const writer = writable.getWriter();
  for (const _ of [1, 2]) await writer.write(ONE).then(() => cluster.sleep(300_000));
  await writer.close().then(() => cluster.sleep(6000));
  assert.deepEqual(stored, [ONE, ONE, ONE]);
});

simulated(
  "a handler's signal aborts when its opener aborts or dies, and not at a normal end",
  async (c) => {
    const [a, b] = [await c.mortal(), await c.node()];
    const signals: AbortSignal[] = [];
    b.handleStream("s", ({ signal, readable, writable }) => {
      signals.push(signal);
      return Promise.race([readable.pipeTo(writable).catch(never), b.sleep(60_000, { signal })]);
    });
    const open = () => a.openStream("s", b.address);
    const [whole, aborted] = [await open(), await open(), await open()];
    const seen = () => c.sleep(10).then(() => signals.map((signal) => signal.aborted));
    await Promise.all([send(whole), Array.fromAsync(whole.readable), aborted.writable.abort()]);
    assert.deepEqual(await seen(), [false, true, false]);
    await a.kill();
    assert.deepEqual([await seen(), b.seen.handlerError], [[false, true, true], []]);
  },
);

simulated("a shutdown signals a watch at once, which may close or abort its stream", async (c) => {
  const [a, b] = await c.pair();
  b.handleStream("polite", (s) => abortOf(c, s.signal).then(() => send(s)));
  b.handleStream(
    "curt",
    ({ signal, writable }) => new ReadableStream().pipeTo(writable, { signal }),
  );
  const [polite, curt] = await Promise.all(
    ["polite", "curt"].map((name) => a.openStream(name, b.address)),
  );
  const began = c.now;
  await b.shutdown();
  assert(c.now - began < 100);
  assert.deepEqual([await Array.fromAsync(polite.readable), b.seen.handlerError], [[ONE], []]);
  await failure(Array.fromAsync(curt.readable), "CLOSED", /shutting down/);
});
