import assert from "node:assert/strict";
import {
  json,
  RequestFailure,
  RequestFailureReason,
  ValueDecoder,
  ValueEncoder,
} from "../../mod.ts";
import { failure, ONE, simulated } from "../support/cluster.ts";

simulated(
  "a stream's handler reads its headers, which both ends hold to their limits",
  async (cluster) => {
    const [a, b] = [await cluster.node(), await cluster.node({ limits: { maxHeaderBytes: 256 } })];
    const seen: unknown[] = [];
    b.handleStream(
      "s",
      ({ header, writable }) => (seen.push([header("é"), header("other")]), writable.close()),
    );
    for (const headers of [{ é: "ü" }, undefined]) {
      await Array.fromAsync(
        (await a.openStream("s", b.address, { headers })).readable,
      );
    }
    for (const size of [1000, 100_000]) {
      await failure(
        a.openStream("s", b.address, { headers: { é: "x".repeat(size) } }),
        "TOO_LARGE",
      );
    }
    assert.deepEqual(seen, [["ü", undefined], [undefined, undefined]]);
  },
);

simulated("timeoutMs bounds the opening of a stream, and not its duration", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleStream(
    "s",
    ({ writable }) => cluster.sleep(60_000).then(() => ReadableStream.from([ONE]).pipeTo(writable)),
  );
  cluster.network.partition(a.address, b.address);
  const began = cluster.now;
  const error = await failure(a.openStream("s", b.address, { timeoutMs: 100 }), "TIMEOUT");
  assert.deepEqual([
    Math.round((cluster.now - began) / 10),
    error.mayHaveRun,
    a.metrics().openStreams,
  ], [10, false, 0]);
  cluster.network.heal();
  const { readable } = await a.openStream("s", b.address, { timeoutMs: 100 });
  assert.deepEqual(await Array.fromAsync(readable), [ONE]);
});

simulated("a timeoutMs longer than a dial's gives the opening that long", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleStream("s", ({ writable }) => writable.close());
  cluster.network.partition(a.address, b.address);
  cluster.sleep(8000).then(() => cluster.network.heal());
  const { readable } = await a.openStream("s", b.address, { timeoutMs: 20_000 });
  assert.deepEqual(await Array.fromAsync(readable), []);
}, { duplex: true });

simulated("a reader's cancel ends a watch, and is no handlerError", async (cluster) => {
  const [a, b] = await cluster.pair();
  async function* ticks() {
    for (let i = 0;; i++) yield await cluster.sleep(10).then(() => i);
  }
  b.handleStream(
    "watch",
    ({ writable }) =>
      ReadableStream.from(ticks()).pipeThrough(new ValueEncoder(json<number>())).pipeTo(writable),
  );
  const { readable } = await a.openStream("watch", b.address);
  for await (const tick of readable.pipeThrough(new ValueDecoder(json<number>()))) {
    if (tick === 3) break;
  }
  await cluster.sleep(1000);
  assert.deepEqual([b.seen.handlerError, a.metrics().openStreams, b.metrics().openStreams], [
    [],
    0,
    0,
  ]);
});

simulated(
  "a stream handler's failure carries its code and details, and is reported",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const told = { code: "NOT_LEADER", details: { leader: 2 } };
    b.handleStream(
      "s",
      () => Promise.reject(new RequestFailure(RequestFailureReason.OVERLOADED, "no", told)),
    );
    await assert.rejects(
      a.openStream("s", b.address).then(({ readable }) => Array.fromAsync(readable)),
      told,
    );
    assert.equal(b.seen.handlerError.length, 1);
  },
);
