// An interceptor that returns the promise of `next` unchanged takes a shorter path on the caller.
// The deadline, aborts and failures must work with such an interceptor as with any other.

import assert from "node:assert/strict";
import {
  bytes,
  defineVerb,
  type Interceptor,
  noReply,
  pooledBytes,
  RequestFailure,
  RequestFailureReason,
} from "../../mod.ts";
import { Echo, failure, never, ONE, outcome, simulated, Work } from "../support/cluster.ts";

const passThrough: Interceptor = { request: (_, next) => next(), handle: (_, next) => next() };
const TWO = Uint8Array.of(2);

simulated("a request that is passed through ends at its deadline, and at a shutdown", async (c) => {
  const [a, b] = await c.pair();
  a.intercept(passThrough);
  b.handle(Work, () => noReply);
  const start = c.now;
  const error = await failure(a.request(Work, ONE, b.address, { timeoutMs: 100 }), "TIMEOUT");
  assert.deepEqual([c.now - start, error.mayHaveRun], [100, true]);
  const reply = outcome(a.request(Work, ONE, b.address));
  await a.shutdown({ graceful: false });
  assert.equal(await reply, "CLOSED");
});

simulated("an abort reaches the handler of a request that is passed through", async (cluster) => {
  const [a, b] = await cluster.pair();
  for (const node of [a, b]) node.intercept(passThrough);
  const started = Promise.withResolvers<AbortSignal>();
  b.handle(Work, (_, { signal }) => (started.resolve(signal), cluster.sleep(1000).then(() => ONE)));
  const controller = new AbortController();
  const reply = a.request(Work, ONE, b.address, { signal: controller.signal });
  const signal = await started.promise;
  controller.abort("enough");
  assert.equal(await reply.catch((reason) => reason), "enough");
  await cluster.sleep(100);
  assert(signal.aborted);
}, { duplex: true });

for (const position of ["outer", "inner"]) {
  simulated(
    `an ${position} interceptor that waits beside a pass-through one is timed out`,
    async (c) => {
      const [a, b] = await c.pair();
      const chain: Interceptor[] = [{ request: (_, next) => next().then(never) }, passThrough];
      for (const interceptor of position === "outer" ? chain : chain.reverse()) {
        a.intercept(interceptor);
      }
      const reply = outcome(a.request(Echo, ONE, b.address, { timeoutMs: 100 }));
      assert.equal(await Promise.race([reply, c.sleep(200)]), "TIMEOUT");
    },
  );
}

simulated(
  "a signal that an interceptor aborts before it waits ends the request at once",
  async (c) => {
    const [a, b] = await c.pair();
    const controller = new AbortController();
    a.intercept({ request: () => (controller.abort("enough"), never()) });
    const start = c.now;
    const reply = a.request(Echo, ONE, b.address, { signal: controller.signal });
    assert.deepEqual([await reply.catch((reason) => reason), c.now], ["enough", start]);
  },
);

// The test runner fails a test that leaves an unhandled rejection.
simulated(
  "a failure of `next` that an interceptor ignores is no unhandled rejection",
  async (c) => {
    const [a, b] = await c.pair();
    const ignoring: NonNullable<Interceptor["request"]>[] = [
      (_, next) => (next(), Promise.resolve(TWO)),
      (_, next) => (next(), next()),
      (_, next) => (c.sleep(1).then(() => void next()), Promise.resolve(TWO)),
      (_, next) => {
        next();
        throw new RequestFailure(RequestFailureReason.UNKNOWN, "on second thoughts");
      },
    ];
    const outcomes = [];
    for (const request of ignoring) {
      const remove = a.intercept({ request });
      outcomes.push(await outcome(a.request(Work, ONE, b.address)));
      remove();
    }
    assert.deepEqual(outcomes, ["OK", "UNKNOWN_VERB", "OK", "UNKNOWN"]);
  },
);

simulated(
  "the reply is what the interceptor returns, though the handler is synchronous",
  async (c) => {
    const [a, b] = await c.pair();
    let runs = 0;
    b.handle(Work, () => Uint8Array.of(++runs));
    const replyThrough = async (handle: Interceptor["handle"]) => {
      runs = 0;
      const remove = b.intercept({ handle });
      return (await a.request(Work, ONE, b.address).finally(remove))[0];
    };
    assert.equal(await replyThrough((_, next) => next()), 1);
    assert.equal(await replyThrough((_, next) => (next(), next())), 2);
    assert.equal(await replyThrough((_, next) => [next(), next()][0]), 1);
    assert.equal(await replyThrough((_, next) => next().then(() => Uint8Array.of(9))), 9);
  },
);

simulated("a synchronous handler that is passed through may throw or decline", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.intercept(passThrough);
  b.handle(Work, ([kind]) => {
    throw kind === 1 ? new Error() : RequestFailure.declined(RequestFailureReason.OVERLOADED, "no");
  });
  assert.equal((await failure(a.request(Work, ONE, b.address), "UNKNOWN")).mayHaveRun, true);
  assert.equal((await failure(a.request(Work, TWO, b.address), "OVERLOADED")).mayHaveRun, false);
});

simulated(
  "retries of a request that was aborted before it left let the event loop run",
  async (c) => {
    const [a, b] = await c.pair();
    const done = Promise.withResolvers<boolean>();
    a.intercept({
      async request(_, next) {
        await c.sleep(10);
        let yielded = false;
        a.clock.nextTurn().then(() => yielded = true);
        for (let i = 0; i < 1000 && !yielded; i++) await next().catch(() => {});
        done.resolve(yielded);
      },
    });
    const controller = new AbortController();
    const reply = a.request(Echo, ONE, b.address, { signal: controller.signal });
    controller.abort("enough");
    assert.equal(await reply.catch((reason) => reason), "enough");
    assert(await done.promise, "1,000 retries ran within one iteration of the event loop");
  },
);

simulated("a callback on the result of `next` can still read a pooled payload", async (cluster) => {
  const Store = defineVerb({ id: 1100, name: "STORE", request: pooledBytes, response: bytes });
  const [a, b] = await cluster.pair();
  const sizes: number[] = [];
  b.handle(Store, () => ONE);
  b.intercept({
    handle({ payload }, next) {
      const result = next();
      result.then(() => sizes.push((payload as Uint8Array).length));
      return result;
    },
  });
  await a.request(Store, new Uint8Array(100_000), b.address);
  assert.deepEqual(sizes, [100_000]);
});

simulated(
  "a callback on the result of `next` runs before the reply is encoded",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Work, () => Uint8Array.of(1));
    b.intercept({
      handle(_, next) {
        const result = next();
        result.then((reply) => (reply as Uint8Array)[0] = 2);
        return result;
      },
    });
    assert.deepEqual([...await a.request(Work, ONE, b.address)], [2]);
  },
);
