import assert from "node:assert/strict";
import { noReply, type OutboundCall } from "../../mod.ts";
import {
  budgets,
  Echo,
  failure,
  KiB,
  live,
  MiB,
  never,
  ONE,
  outcome,
  simulated,
  times,
  Work,
} from "../support/cluster.ts";

const limits = { outbound: budgets(MiB, MiB) };

simulated(
  "a request keeps its deadline while an interceptor waits, and never leaves",
  async (c) => {
    const [a, b] = await c.pair();
    a.intercept({ request: (_, next) => c.sleep(500).then(next) });
    const start = c.now;
    const error = await failure(a.request(Echo, ONE, b.address, { timeoutMs: 100 }), "TIMEOUT");
    assert.deepEqual([c.now - start, error.mayHaveRun], [100, false]);
    await c.sleep(1000);
    assert.equal(a.metrics().sent, 0);
  },
);

simulated("an interceptor that withholds a reply cannot delay it past the deadline", async (c) => {
  const [a, b] = await c.pair();
  a.intercept({ request: (_, next) => next().then(never) });
  const error = await failure(a.request(Echo, ONE, b.address, { timeoutMs: 100 }), "TIMEOUT");
  assert.equal(error.mayHaveRun, true);
});

simulated("a signal ends a request and a fan-out that wait in an interceptor", async (cluster) => {
  const [a, b] = await cluster.pair();
  a.intercept({ request: (_, next) => cluster.sleep(500).then(next) });
  const controller = new AbortController();
  const { signal } = controller;
  const calls = [
    a.request(Echo, ONE, b.address, { signal }),
    a.fanOut(Echo, ONE, [b.address], { signal }),
  ].map((call) => call.catch((reason) => [reason, cluster.now]));
  controller.abort("enough");
  const abortedAt = cluster.now;
  assert.deepEqual(await Promise.all(calls), times(2, () => ["enough", abortedAt]));
  await cluster.sleep(1000);
  assert.equal(a.metrics().sent, 0);
});

simulated("a shutdown ends the requests that wait in an interceptor", async (cluster) => {
  const [a, b] = await cluster.pair();
  a.intercept({ request: never });
  const start = cluster.now;
  const reply = outcome(a.request(Echo, ONE, b.address));
  await a.shutdown({ graceful: false });
  assert.equal(await reply, "CLOSED");
  assert(cluster.now - start < 1000);
});

simulated("a request after a shutdown fails, though an interceptor waits", async (cluster) => {
  const [a, b] = await cluster.pair();
  a.intercept({ request: never });
  await a.shutdown();
  const reply = outcome(a.request(Echo, ONE, b.address));
  assert.equal(await Promise.race([reply, cluster.sleep(11_000)]), "CLOSED");
});

simulated("a graceful shutdown lets a request out of its interceptor", async (cluster) => {
  const [a, b] = await cluster.pair();
  a.intercept({ request: (_, next) => cluster.sleep(10).then(next) });
  const reply = outcome(a.request(Echo, ONE, b.address));
  await a.shutdown();
  assert.equal(await reply, "OK");
});

simulated("payloads that were sent are evicted, and then cannot be sent again", async (cluster) => {
  const [a, b] = await cluster.pair({ limits });
  const calls: OutboundCall[] = [];
  const gate = Promise.withResolvers<void>();
  b.handle(Work, () => gate.promise.then(() => ONE));
  a.intercept({ request: (call, next) => (calls.push(call), next().then(next)) });
  const replies = [];
  for (let i = 0; i < 50; i++) {
    replies.push(outcome(a.request(Work, new Uint8Array(100 * KiB), b.address)));
    await cluster.sleep(20);
  }
  assert.deepEqual(calls.map(({ payload }) => payload !== undefined), times(50, (i) => i >= 30));
  gate.resolve();
  assert.deepEqual(await Promise.all(replies), times(50, (i) => i < 30 ? "OVERLOADED" : "OK"));
});

simulated("payloads that wait in interceptors are bounded, and give their room back", async (c) => {
  const [a, b] = await c.pair({ limits });
  let turn = 0;
  a.intercept({ request: (_, next) => c.sleep(20 * ++turn).then(next) });
  for (let round = 0; round < 2; round++) {
    const replies = times(30, () => outcome(a.request(Echo, new Uint8Array(100 * KiB), b.address)));
    assert.deepEqual(await Promise.all(replies), times(30, (i) => i < 20 ? "OK" : "OVERLOADED"));
  }
});

simulated("the requests of a fan-out that wait in interceptors share one payload", async (c) => {
  const a = await c.node({ limits });
  const peers = await Promise.all(times(8, async () => (await c.node()).address));
  let turn = 0;
  a.intercept({ request: (_, next) => c.sleep(50 * ++turn).then(next) });
  const replies = await a.fanOut(Echo, new Uint8Array(400 * KiB), peers);
  assert.deepEqual(replies.map(({ value }) => value.length), times(8, () => 400 * KiB));
});

// Virtual time would stand still for as long as the retries keep yielding to the event loop.
live("an interceptor that retries a refused request leaves the node its timers", async (c) => {
  const [a, b] = await c.pair({ limits: { maxPendingRequests: 1 } });
  b.handle(Work, () => noReply);
  const first = outcome(a.request(Work, ONE, b.address, { timeoutMs: 20 }));
  let refusals = 0;
  a.intercept({
    request(_, next) {
      const retry = (error: unknown): Promise<unknown> =>
        ++refusals < 50_000 ? next().catch(retry) : Promise.reject(error);
      return next().catch(retry);
    },
  });
  // There is room for it only once a timer has ended the first.
  assert.equal(await outcome(a.request(Echo, ONE, b.address)), "OK");
  assert.deepEqual([await first, refusals > 0], ["TIMEOUT", true]);
});

simulated(
  "an interceptor that retries past the deadline does not block the event loop",
  async (c) => {
    const [a, b] = await c.pair();
    b.handle(Work, () => noReply);
    const done = Promise.withResolvers<boolean>();
    a.intercept({
      async request(_, next) {
        await next().catch(() => c.sleep(10));
        let turned = false;
        a.clock.nextTurn().then(() => turned = true);
        for (let i = 0; i < 1000 && !turned; i++) await next().catch(() => {});
        done.resolve(turned);
      },
    });
    await failure(a.request(Work, ONE, b.address, { timeoutMs: 100 }), "TIMEOUT");
    assert(await done.promise, "1,000 retries ran without a turn of the event loop");
  },
);

simulated("a handler does not start once its node has shut down", async (cluster) => {
  const [a, b] = await cluster.pair();
  let started = 0;
  b.intercept({ handle: (_, next) => cluster.sleep(5000).then(next) });
  b.handle(Work, (payload) => (started++, payload));
  const reply = outcome(a.request(Work, ONE, b.address));
  await cluster.sleep(100);
  await b.shutdown({ graceful: false });
  await Promise.all([reply, cluster.sleep(6000)]);
  assert.equal(started, 0);
});

simulated("a handler does not start for a message that expired in an interceptor", async (c) => {
  const [a, b] = await c.pair();
  let started = 0;
  b.intercept({ handle: (_, next) => c.sleep(500).then(next) });
  b.handle(Work, (payload) => (started++, payload));
  await failure(a.request(Work, ONE, b.address, { timeoutMs: 100 }), "TIMEOUT");
  await c.sleep(1000);
  assert.equal(started, 0);
});

simulated(
  "a handler does not start for a request that was aborted in an interceptor",
  async (c) => {
    const [a, b] = await c.pair();
    const controller = new AbortController();
    const { signal } = controller;
    const ended = Promise.withResolvers<string>();
    let started = 0;
    b.intercept({
      handle(_, next) {
        controller.abort(new Error("enough"));
        const reply = c.sleep(500).then(next);
        ended.resolve(outcome(reply));
        return reply;
      },
    });
    b.handle(Work, (payload) => (started++, payload));
    await assert.rejects(a.request(Work, ONE, b.address, { signal }), /enough/);
    assert.deepEqual([await ended.promise, started], ["ABORTED", 0]);
  },
  { duplex: true },
);
