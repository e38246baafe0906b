import assert from "node:assert/strict";
import { bytes, defineVerb, type HandlerContext } from "../../mod.ts";
import {
  budgets,
  KiB,
  MiB,
  ONE,
  simulated,
  type TestNode,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const duplex = true;
const Staged = defineVerb({
  id: 1100,
  name: "STAGED",
  request: bytes,
  response: bytes,
  stage: "one",
});

/** A handler that works until its signal aborts, and records when it starts and when it stops. */
function worker(cluster: VirtualCluster) {
  const began: number[] = [];
  const abortedAt: number[] = [];
  const handler = (payload: Uint8Array, { signal }: HandlerContext) =>
    new Promise<never>((_, reject) => {
      began.push(payload[0]);
      signal.addEventListener("abort", () => (abortedAt.push(cluster.now), reject(signal.reason)));
    });
  return { began, abortedAt, handler };
}

/** Makes a request, and returns a function that aborts it. */
function abortable(from: TestNode, to: TestNode, payload: Uint8Array, verb: typeof Work = Work) {
  const controller = new AbortController();
  const rejected = assert.rejects(
    from.request(verb, payload, to.address, { signal: controller.signal }),
    { name: "AbortError" },
  );
  return () => (controller.abort(), rejected);
}

simulated("an abort crosses two hops, and is no handler's error", async (cluster) => {
  const [a, [b, c]] = [cluster.client(), await cluster.pair()];
  const { abortedAt, handler } = worker(cluster);
  b.handle(Work, (payload, parent) => b.request(Work, payload, c.address, { parent }));
  c.handle(Work, handler);
  const abort = abortable(a, b, ONE);
  await cluster.sleep(100);
  await Promise.all([abort(), cluster.sleep(5)]);
  assert.equal(abortedAt.length, 1);
  assert.deepEqual([b.seen.handlerError, c.seen.handlerError, c.metrics().sent], [[], [], 0]);
  await cluster.sleep(100);
  assert.equal(cluster.network.connections.length, 2);
}, { duplex });

simulated("an aborted request that waits in a stage is dropped", async (cluster) => {
  const [a, b] = await cluster.pair({ stages: { one: 1 } });
  const { began, handler } = worker(cluster);
  b.handle(Staged, handler);
  const aborts = times(3, (i) => abortable(a, b, Uint8Array.of(i), Staged as never));
  for (const i of [1, 0, 2]) await cluster.sleep(50).then(aborts[i]);
  assert.deepEqual([began, b.dropped("ABORTED")], [[0, 2], 1]);
}, { duplex });

simulated(
  "an abort passes backpressure, for requests that run, wait or are unread",
  async (cluster) => {
    const a = cluster.client();
    const b = await cluster.node({ limits: { inbound: budgets(64 * KiB, 0) } });
    const { began, abortedAt, handler } = worker(cluster);
    b.handle(Work, handler);
    const [first, ...rest] = times(20, (i) => abortable(a, b, new Uint8Array(40 * KiB).fill(i)));
    await cluster.sleep(100);
    assert.equal(b.in.throttledCount, 1);
    await Promise.all([...rest.map((abort) => abort()), first(), cluster.sleep(50)]);
    assert.deepEqual([began, abortedAt.length, b.in.scheduledCount], [[0], 1, 0]);
    await cluster.sleep(6000);
    assert.equal(cluster.network.connections.length, 1);
  },
  { duplex },
);

simulated("an abort finds its handler after the request's socket has gone", async (cluster) => {
  const [a, b] = await cluster.pair();
  const { abortedAt, handler } = worker(cluster);
  b.handle(Work, handler);
  const abort = abortable(a, b, ONE);
  await cluster.sleep(100);
  cluster.network.connections[0].reset();
  await Promise.all([abort(), cluster.sleep(50)]);
  assert.equal(abortedAt.length, 1);
}, { duplex });

simulated("thousands of aborts in one iteration all arrive", async (cluster) => {
  const [a, b] = await cluster.pair();
  const { abortedAt, handler } = worker(cluster);
  b.handle(Work, handler);
  const aborts = times(3000, () => abortable(a, b, ONE));
  await cluster.sleep(100);
  await Promise.all([...aborts.map((abort) => abort()), cluster.sleep(50)]);
  assert.deepEqual([abortedAt.length, a.seen.disconnect], [3000, []]);
}, { duplex });

simulated(
  "a large request that is aborted long before it has all arrived does not run",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    let runs = 0;
    b.handle(Work, () => (runs++, ONE));
    const abort = abortable(a, b, new Uint8Array(8 * MiB));
    await cluster.sleep(20);
    assert.equal(b.in.scheduledCount, 1);
    await Promise.all([abort(), cluster.sleep(5000)]);
    assert.equal(runs, 0);
  },
  { bufferBytes: 16 * KiB },
);

simulated("an abort reaches a handler on a node that is shutting down", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Work, worker(cluster).handler);
  const abort = abortable(a, b, ONE);
  await cluster.sleep(100);
  await Promise.all([b.shutdown(), cluster.sleep(100).then(abort)]);
  assert(cluster.now < 300);
}, { duplex });
