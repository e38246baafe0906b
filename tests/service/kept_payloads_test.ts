// A request that runs through interceptors keeps a copy of its payload. Whatever buffer holds that
// copy, each attempt must carry the bytes that the caller gave.

import assert from "node:assert/strict";
import { noReply } from "../../mod.ts";
import {
  assertBytes,
  budgets,
  Echo,
  failure,
  KiB,
  live,
  MiB,
  outcome,
  randomBytes,
  simulated,
  times,
  Work,
} from "../support/cluster.ts";

/** Large enough to be queued in a pooled buffer. Payloads of one size compete for those buffers. */
const LARGE = 100 * KiB;

live(
  "retries and hedges carry their own large payload while other calls come and go",
  async (c) => {
    const a = c.client();
    const peers = await c.pair();
    const received: Promise<unknown>[] = [];
    a.intercept({
      request(_, next) {
        const attempts = [next(), a.sleep(1).then(next)];
        received.push(...attempts);
        return Promise.all(attempts).then(next);
      },
    });
    for (const peer of peers) peer.handle(Work, (payload) => peer.sleep(2).then(() => payload));
    await Promise.all(times(8, async (caller) => {
      const buffer = new Uint8Array(LARGE);
      for (let round = 0; round < 5; round++) {
        const sent = randomBytes(LARGE, 1 + 10 * caller + round);
        buffer.set(sent);
        const reply = a.request(Work, buffer, peers[caller % 2].address);
        const attempts = received.splice(0);
        buffer.fill(0);
        for (const echo of await Promise.all([reply, ...attempts])) {
          assertBytes(echo as Uint8Array, sent);
        }
      }
    }));
  },
);

simulated("a cache that has answered by itself can still send a large payload", async (c) => {
  const [a, b] = await c.pair();
  const refreshes: Promise<unknown>[] = [];
  a.intercept({
    request(_, next) {
      refreshes.push(c.sleep(100).then(next));
      return Promise.resolve(new Uint8Array());
    },
  });
  const sent = times(3, (index) => randomBytes(LARGE, 1 + index));
  for (const payload of sent) await a.request(Echo, payload, b.address);
  for (const [index, echo] of (await Promise.all(refreshes)).entries()) {
    assertBytes(echo as Uint8Array, sent[index]);
  }
});

simulated("a queued attempt keeps its large payload after its call has ended", async (c) => {
  const [a, b] = await c.pair();
  const attempts: Promise<unknown>[] = [];
  a.intercept({ request: (_, next) => (attempts.push(next()), Promise.resolve(new Uint8Array())) });
  const sent = times(5, (index) => randomBytes(LARGE, 1 + index));
  // No connection is open yet, so all the attempts wait in the queue.
  for (const payload of sent) await a.request(Echo, payload, b.address);
  for (const [index, echo] of (await Promise.all(attempts)).entries()) {
    assertBytes(echo as Uint8Array, sent[index]);
  }
});

simulated(
  "calls that were aborted, timed out or evicted leave no buffer to two others",
  async (c) => {
    const [a, b] = await c.pair({ limits: { outbound: budgets(MiB, MiB) } });
    b.handle(Work, () => noReply);
    a.intercept({ request: (_, next) => c.sleep(10).then(next) });
    const controller = new AbortController();
    const ended = [];
    // More than the room for kept payloads, so the oldest are evicted.
    for (let i = 0; i < 30; i++) {
      const options = i % 2 === 0 ? { signal: controller.signal } : { timeoutMs: 2000 };
      ended.push(outcome(a.request(Work, new Uint8Array(LARGE), b.address, options)));
      await c.sleep(20);
    }
    controller.abort({ reason: "ABORTED" });
    assert.deepEqual(
      await Promise.all(ended),
      times(30, (i) => i % 2 === 0 ? "ABORTED" : "TIMEOUT"),
    );
    await Promise.all(times(8, async (index) => {
      const sent = randomBytes(LARGE, 1 + index);
      assertBytes(await a.request(Echo, sent, b.address), sent);
    }));
  },
);

simulated("a retry after its call has timed out sends nothing", async (cluster) => {
  const [a, b] = await cluster.pair();
  const retry = Promise.withResolvers<unknown>();
  a.intercept({ request: (_, next) => (retry.resolve(cluster.sleep(200).then(next)), next()) });
  let runs = 0;
  b.handle(Work, () => (runs++, noReply));
  await failure(a.request(Work, randomBytes(LARGE), b.address, { timeoutMs: 100 }), "TIMEOUT");
  const { mayHaveRun } = await failure(retry.promise, "CLOSED");
  assert.deepEqual([mayHaveRun, runs], [false, 1]);
});

simulated(
  "an interceptor that has answered can retry a large payload in the background",
  async (c) => {
    const [a, b] = await c.pair();
    const delivery = Promise.withResolvers<unknown>();
    a.intercept({
      request(_, next) {
        delivery.resolve(next().catch(() => (b.handle(Work, (payload) => payload), next())));
        return Promise.resolve(new Uint8Array());
      },
    });
    const sent = randomBytes(LARGE);
    await a.request(Work, sent, b.address);
    assertBytes(await delivery.promise as Uint8Array, sent);
  },
);

simulated("a retry keeps its bytes if a filter's own request evicts its payload", async (c) => {
  const a = await c.node({ limits: { outbound: budgets(45 * KiB, 140 * KiB) } });
  const [b, auditor] = await c.pair();
  a.intercept({ request: ({ peer }, next) => peer === b.address ? next().then(next) : next() });
  let attempts = 0;
  let audit: Promise<unknown> | undefined;
  a.outboundSink.add((_, to) => {
    if (to === b.address && ++attempts === 2) {
      audit = a.request(Echo, new Uint8Array(LARGE), auditor.address);
    }
    return true;
  });
  const sent = randomBytes(LARGE);
  const echo = await a.request(Echo, sent, b.address);
  await audit;
  assertBytes(echo, sent);
});
