import assert from "node:assert/strict";
import { type PeerStream, RequestFailure, RequestFailureReason } from "../../mod.ts";
import {
  assertBytes,
  failure,
  KiB,
  live,
  MiB,
  never,
  randomBytes,
  simulated,
  times,
  Urgent,
  type VirtualCluster,
} from "../support/cluster.ts";
import { concat, cut } from "../support/wire.ts";

const collect = async (readable: ReadableStream<Uint8Array>) =>
  concat(await Array.fromAsync(readable));
const pour = (data: Uint8Array, writable: WritableStream<Uint8Array>, sizes = [64 * KiB]) =>
  ReadableStream.from(cut(data, sizes)).pipeTo(writable);

/** Both ends of one stream. */
async function ends(cluster: VirtualCluster, options = {}) {
  const [a, b] = await cluster.pair();
  const far = new Promise<PeerStream>((resolve) =>
    b.handleStream("s", (stream) => (resolve(stream), never()))
  );
  return { a, b, near: await a.openStream("s", b.address, options), far: await far };
}

simulated("a long run of tiny writes lets timers run", async (cluster) => {
  const { near, far } = await ends(cluster);
  const writer = near.writable.getWriter();
  let written = 0;
  const atTimer = cluster.sleep(0).then(() => written);
  for (; written < 5000; written++) await writer.write(Uint8Array.of(1));
  assert(await atTimer < 2000);
  await Promise.all([writer.close(), far.writable.close(), collect(far.readable)]);
});

live("a stream carries bytes both ways at once", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleStream("echo", ({ readable, writable }) => readable.pipeTo(writable));
  for (const size of [0, 1, 20 * MiB]) {
    const { readable, writable, peer } = await a.openStream("echo", b.address);
    const [echo] = await Promise.all([
      collect(readable),
      pour(randomBytes(size), writable, [1, 300_000, 0, 5000, MiB]),
    ]);
    assertBytes(echo, randomBytes(size));
    assert.equal(peer, b.address);
  }
});

simulated("a download and an upload each free their connection", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleStream("get", ({ writable }) => pour(randomBytes(MiB), writable));
  const received = new Promise<Uint8Array>((resolve) =>
    b.handleStream("put", async ({ readable }) => resolve(await collect(readable)))
  );
  assertBytes(await collect((await a.openStream("get", b.address)).readable), randomBytes(MiB));
  await pour(randomBytes(MiB), (await a.openStream("put", b.address)).writable);
  assertBytes(await received, randomBytes(MiB));
  await cluster.sleep(100);
  assert.deepEqual(cluster.network.connections, []);
});

simulated(
  "a reader that stops holds the writer back for as long as it likes, and messages pass",
  async (cluster) => {
    const { a, b, near, far } = await ends(cluster);
    let pulled = 0;
    const writing = new ReadableStream<Uint8Array>({
      pull: (output) => pulled++ < 200 ? output.enqueue(new Uint8Array(64 * KiB)) : output.close(),
    }).pipeTo(near.writable);
    await cluster.sleep(600_000);
    assert(pulled < 75, `${pulled} chunks were taken`);
    await a.request(Urgent, "", b.address);
    assert.equal((await collect(far.readable)).length, 200 * 64 * KiB);
    await Promise.all([writing, far.writable.close()]);
  },
);

simulated(
  "a reader may bring its own buffer, of any size, and change its mind",
  async (cluster) => {
    const { near, far } = await ends(cluster);
    const data = randomBytes(12 * MiB);
    const writing = Promise.all([
      pour(data, near.writable, [MiB, 100, 70_000]),
      far.writable.close(),
    ]);
    const parts: Uint8Array[] = [];
    for (let done = false; !done;) {
      const reader = far.readable.getReader({ mode: "byob" });
      for (const size of [1, 100_000, MiB]) {
        const result = await reader.read(new Uint8Array(size));
        parts.push(result.value!);
        done = result.done;
      }
      reader.releaseLock();
      await cluster.sleep(20);
      const plain = far.readable.getReader();
      parts.push((await plain.read()).value ?? new Uint8Array(0));
      plain.releaseLock();
    }
    await writing;
    assertBytes(concat(parts), data);
  },
);

simulated("small chunks share frames, and a lone one leaves by itself", async (cluster) => {
  const { near, far } = await ends(cluster);
  const [writer, reader] = [near.writable.getWriter(), far.readable.getReader()];
  for (const count of [1, 1000, 1]) {
    for (let i = 0; i < count; i++) await writer.write(new Uint8Array(10));
    assert.equal((await reader.read()).value!.length, 10 * count);
  }
  await Promise.all([writer.close(), far.writable.close()]);
});

simulated("after an upload, the readable tells whether the handler succeeded", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleStream("put", async ({ readable }) => assert.equal((await collect(readable)).length, 1));
  const upload = async (size: number) => {
    const { readable, writable } = await a.openStream("put", b.address);
    await pour(randomBytes(size), writable);
    await collect(readable);
  };
  await upload(1);
  await failure(upload(2), "UNKNOWN");
});

simulated("a rate limit paces the writer", async (cluster) => {
  const { near, far } = await ends(cluster, { bytesPerSecond: MiB });
  await Promise.all([
    pour(new Uint8Array(10 * MiB), near.writable),
    collect(far.readable),
    far.writable.close(),
  ]);
  assert(Math.abs(cluster.now - 10_000) < 200, `it took ${cluster.now} ms`);
});

const FAULTS = {
  reset: "CLOSED",
  "corrupted": "SERIALIZATION",
  "stalled": "TIMEOUT",
  "ended by the writer's shutdown": "CLOSED",
  "aborted by its signal": "UNKNOWN",
};

for (const [fault, reason] of Object.entries(FAULTS)) {
  simulated(
    `a stream that is ${fault} errors both ends, and never ends as if complete`,
    async (cluster) => {
      const controller = new AbortController();
      const { a, near, far } = await ends(cluster, { signal: controller.signal });
      const [wire] = cluster.network.connections;
      let sent = 0;
      wire.tap = (bytes) => {
        if (sent > MiB || (sent += bytes.length) <= MiB) return;
        if (fault === "reset") queueMicrotask(wire.reset);
        else if (fault === "corrupted") bytes[bytes.length >> 1] ^= 1;
        else if (fault === "stalled") wire.stalled = true;
        else if (fault.includes("shutdown")) a.shutdown({ graceful: false });
        else queueMicrotask(() => controller.abort());
      };
      await Promise.all([
        failure(collect(far.readable), reason),
        assert.rejects(pour(randomBytes(8 * MiB), near.writable), RequestFailure),
        assert.rejects(collect(near.readable), RequestFailure),
      ]);
      cluster.network.heal();
    },
  );
}

simulated("a stream whose last bytes are lost fails the writer's close", async (cluster) => {
  const { near, far } = await ends(cluster);
  const writer = near.writable.getWriter();
  cluster.network.connections[0].tap = (bytes) => bytes[bytes.length - 1] ^= 1;
  await writer.write(randomBytes(10));
  await Promise.all([
    assert.rejects(writer.close(), RequestFailure),
    failure(collect(far.readable), "SERIALIZATION"),
  ]);
});

simulated("a reader that cancels stops the writer", async (cluster) => {
  const { near, far } = await ends(cluster);
  await Promise.all([
    failure(pour(new Uint8Array(20 * MiB), near.writable), "CLOSED", /stopped reading/),
    far.readable.cancel(),
    far.writable.close(),
  ]);
});

simulated(
  "a source that fails, or a handler that throws, errors the other end",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handleStream(
      "private",
      ({ writable }) => new ReadableStream({ pull: () => assert.fail("secret") }).pipeTo(writable),
    );
    b.handleStream(
      "public",
      () => Promise.reject(new RequestFailure(RequestFailureReason.NODE_DOWN, "no snapshot")),
    );
    const read = async (name: string) => collect((await a.openStream(name, b.address)).readable);
    assert.doesNotMatch((await failure(read("private"), "UNKNOWN")).message, /secret/);
    await failure(read("public"), "NODE_DOWN", /no snapshot/);
    await failure(read("missing"), "UNKNOWN_VERB", /no stream named "missing"/);
    await failure(a.openStream("s", "127.0.1.99:7000"), "CLOSED", /refused/);
  },
);

simulated("streams obey authenticate and limits.maxStreams", async (cluster) => {
  const [a, stranger] = await cluster.pair({ limits: { maxStreams: 3 } });
  const b = await cluster.node({
    limits: { maxStreams: 2 },
    authenticate: ({ address }) => address === a.address,
  });
  let opened = 0;
  b.handleStream("s", () => (opened++, never()));
  await failure(stranger.openStream("s", b.address), "CLOSED");
  const results = await Promise.allSettled(times(4, () => a.openStream("s", b.address)));
  assert.deepEqual(
    results.map((result) => result.status === "fulfilled" ? "OK" : result.reason.reason),
    ["OK", "OK", "OVERLOADED", "OVERLOADED"],
  );
  assert.deepEqual([opened, b.metrics().refused.limit], [2, 1]);
  await a.shutdown({ graceful: false });
});

simulated("a graceful shutdown lets a stream finish, and refuses a new one", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleStream("get", ({ writable }) => pour(randomBytes(MiB), writable), {
    bytesPerSecond: MiB,
  });
  const { readable } = await a.openStream("get", b.address);
  const stopping = b.shutdown();
  await failure(a.openStream("get", b.address), "CLOSED", /the peer is shutting down/);
  assertBytes(await collect(readable), randomBytes(MiB));
  await stopping;
});
