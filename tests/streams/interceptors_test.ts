import assert from "node:assert/strict";
import {
  bytes,
  defineFeed,
  type Interceptor,
  none,
  RequestFailure,
  RequestFailureReason,
} from "../../mod.ts";
import { failure, ONE, simulated, type VirtualCluster } from "../support/cluster.ts";

const Feed = defineFeed({ name: "s", request: none, item: bytes });

/** A node whose stream or feed "s" gives one byte and then does as `last` does. */
async function scene(cluster: VirtualCluster, kind: string, ...interceptors: Interceptor[]) {
  const [a, b] = await cluster.pair();
  const state = { runs: 0, last() {} };
  async function* items() {
    state.runs++;
    yield ONE;
    await cluster.sleep(100);
    state.last();
  }
  b.handleStream("s", async ({ writable }) => {
    const writer = writable.getWriter();
    for await (const item of items()) await writer.write(item);
    await writer.close();
  });
  b.handleFeed(Feed, items);
  const removals = interceptors.map((interceptor) => b.intercept(interceptor));
  const read = async (headers = {}) =>
    await Array.fromAsync(
      kind === "feed"
        ? a.subscribe(Feed, undefined, b.address, { headers })
        : (await a.openStream("s", b.address, { headers })).readable,
    );
  return { a, b, state, read, removals };
}

for (const kind of ["stream", "feed"]) {
  simulated(`stream interceptors wrap a ${kind}'s handler, the first outermost`, async (c) => {
    const log: unknown[] = [];
    const logger = (label: string): Interceptor => ({
      handle: () => assert.fail(),
      async stream({ kind, name, peer, header }, next) {
        log.push([label, kind, name, peer, header("h")]);
        const began = await c.sleep(50).then(() => c.now);
        await Promise.all([next(), next()]);
        log.push([label, c.now - began >= 100]);
      },
    });
    const { a, state, read, removals } = await scene(c, kind, logger("outer"), {
      stream: (_, next) => (log.push("inner"), next()),
    });
    assert.deepEqual(await read({ h: "é" }), [ONE]);
    await c.sleep(10);
    removals.forEach((remove) => remove());
    await read();
    assert.deepEqual(log, [["outer", kind, "s", a.address, "é"], "inner", "inner", [
      "outer",
      true,
    ]]);
    assert.equal(state.runs, 2);
  }, { duplex: true });

  simulated(`a ${kind} that an interceptor refuses, or does not pass on, never runs`, async (c) => {
    const { state, read } = await scene(c, kind, {
      stream({ header }) {
        if (header("token")) return Promise.resolve();
        throw RequestFailure.declined(RequestFailureReason.UNKNOWN, "no token", { code: "DENIED" });
      },
    });
    await assert.rejects(read(), { code: "DENIED", mayHaveRun: false, remote: true });
    await failure(read({ token: "x" }), "UNKNOWN", /an interceptor has refused it/);
    assert.equal(state.runs, 0);
  }, { duplex: true });

  simulated(`an interceptor may change a ${kind}'s failure, and cannot hide it`, async (c) => {
    const { state, read } = await scene(c, kind, {
      stream: ({ header }, next) =>
        next().catch(() => {
          if (header("map")) throw RequestFailure.declined(RequestFailureReason.OVERLOADED);
        }),
    });
    state.last = () => assert.fail();
    await failure(read(), "UNKNOWN");
    assert.equal((await failure(read({ map: "yes" }), "OVERLOADED")).mayHaveRun, true);
  }, { duplex: true });

  simulated(`a ${kind} whose opener gives up while an interceptor waits never runs`, async (c) => {
    const { b, state, read } = await scene(c, kind, {
      stream: (_, next) => c.sleep(6000).then(next),
    });
    await failure(read(), "TIMEOUT");
    await c.sleep(2000);
    assert.deepEqual([state.runs, b.seen.handlerError], [0, []]);
  }, { duplex: true });
}
