import assert from "node:assert/strict";
import type { PeerStream } from "../../mod.ts";
import {
  failure,
  KiB,
  never,
  ONE,
  outcome,
  simulated,
  type TestNode,
  times,
  Work,
} from "../support/cluster.ts";

const REMOVALS: Record<string, (a: TestNode, b: TestNode) => unknown> = {
  removeInbound: (a, b) => b.removeInbound(a.address),
  interruptOutbound: (a, b) => a.interruptOutbound(b.address),
  closeOutbound: (a, b) => a.closeOutbound(b.address),
  "closeOutbound with no grace": (a, b) => a.closeOutbound(b.address, { graceful: false }),
};

for (const [name, remove] of Object.entries(REMOVALS)) {
  simulated(`${name} cuts that peer's streams, and no other's`, async (cluster) => {
    const [a, b] = await cluster.pair();
    const other = await cluster.node();
    const ends: Promise<string>[] = [];
    b.handleStream("echo", ({ readable, writable }) => {
      ends.push(outcome(readable.pipeTo(writable)));
      return ends.at(-1);
    });
    const cut = await a.openStream("echo", b.address);
    const kept = await other.openStream("echo", b.address);
    await remove(a, b);
    await failure(cut.readable.getReader().read(), "CLOSED");
    await ReadableStream.from([ONE]).pipeTo(kept.writable);
    assert.deepEqual(await Array.fromAsync(kept.readable), [ONE]);
    assert.deepEqual(await Promise.all(ends), ["CLOSED", "OK"]);
  });
}

simulated("closeOutbound ends a stream that is still being opened", async (cluster) => {
  const a = await cluster.node();
  const b = await cluster.node({ authenticate: () => cluster.sleep(100).then(() => true) });
  let ran = 0;
  b.handleStream("s", () => ran++);
  const opening = failure(a.openStream("s", b.address), "CLOSED");
  await cluster.sleep(50);
  await a.closeOutbound(b.address, { graceful: false });
  await opening;
  await cluster.sleep(1000);
  assert.equal(ran, 0);
});

/** Uploads and wants no answer, so the connection ends while the handler may not have read yet. */
async function upload({ readable, writable }: PeerStream) {
  await readable.cancel();
  await ReadableStream.from([new Uint8Array(64 * KiB)]).pipeTo(writable);
}

simulated("an upload keeps its slot in maxStreams until its handler ends", async (cluster) => {
  const a = await cluster.node();
  const b = await cluster.node({ limits: { maxStreams: 2 } });
  const disk = Promise.withResolvers<void>();
  b.handleStream("put", ({ readable }) => disk.promise.then(() => Array.fromAsync(readable)));
  const put = () => outcome(a.openStream("put", b.address).then(upload));
  assert.deepEqual([await put(), await put()], ["OK", "OK"]);
  await cluster.sleep(100);
  assert.notEqual(await put(), "OK");
  assert.equal(b.metrics().openStreams, 2);
  disk.resolve();
  await cluster.sleep(100);
  assert.equal(await put(), "OK");
});

simulated("streams that are being authenticated together keep to maxStreams", async (cluster) => {
  const a = await cluster.node();
  const b = await cluster.node({
    limits: { maxStreams: 2 },
    authenticate: () => cluster.sleep(50).then(() => true),
  });
  let handlers = 0;
  b.handleStream("put", async ({ readable }) => {
    handlers++;
    await cluster.sleep(1000);
    await Array.fromAsync(readable);
  });
  await Promise.all(times(10, () => outcome(a.openStream("put", b.address).then(upload))));
  assert.equal(handlers, 2);
});

simulated("a graceful shutdown waits for an upload's handler", async (cluster) => {
  const [a, b] = await cluster.pair();
  let stored = 0;
  b.handleStream("put", async ({ readable }) => {
    await cluster.sleep(2000);
    for await (const chunk of readable) stored += chunk.length;
  });
  await upload(await a.openStream("put", b.address));
  await cluster.sleep(100);
  await b.shutdown();
  assert.equal(stored, 64 * KiB);
});

simulated(
  "a stream whose peer has died frees its slot, whatever its handler awaits",
  async (c) => {
    const gone = await c.mortal();
    const [a, b] = await c.pair({ limits: { maxStreams: 1 } });
    b.handleStream("watch", never);
    await gone.openStream("watch", b.address);
    await gone.kill();
    await c.sleep(900_000);
    assert.equal(b.metrics().openStreams, 0);
    assert.equal(await outcome(a.openStream("watch", b.address)), "OK");
    await a.closeOutbound(b.address, { graceful: false });
  },
);

simulated("a handler that never ends keeps an ended stream's slot for transferMs", async (c) => {
  const [a, b] = await c.pair({ limits: { maxStreams: 1 }, timeouts: { transferMs: 30_000 } });
  b.handleStream("watch", never);
  const visit = () =>
    outcome(a.openStream("watch", b.address))
      .finally(() => a.closeOutbound(b.address, { graceful: false }));
  assert.equal(await visit(), "OK");
  assert.notEqual(await c.sleep(29_000).then(visit), "OK");
  assert.equal(await c.sleep(2000).then(visit), "OK");
});

simulated("unread data keeps a stream's slot until it has been read", async (c) => {
  const [a, b] = await c.pair({ limits: { maxStreams: 1 }, timeouts: { transferMs: 30_000 } });
  b.handleStream(
    "put",
    ({ readable }) => c.sleep(40_000).then(() => Array.fromAsync(readable)).then(never),
  );
  const { readable, writable } = await a.openStream("put", b.address);
  await readable.cancel();
  await ReadableStream.from([new Uint8Array(1)]).pipeTo(writable);
  assert.notEqual(await c.sleep(35_000).then(() => outcome(a.openStream("put", b.address))), "OK");
  assert.equal(await c.sleep(30_000).then(() => outcome(a.openStream("put", b.address))), "OK");
  await a.closeOutbound(b.address, { graceful: false });
});

simulated("a stream that arrives as its node shuts down is not left open", async (c) => {
  c.network.faults.delayMs = 10;
  for (let afterMs = 0; afterMs < 60; afterMs += 5) {
    const [a, b] = await c.pair();
    b.handle(Work, never);
    // The goodbye to this unreachable caller keeps the listener open for a moment.
    const caller = await c.node({ duplex: false });
    const request = outcome(caller.request(Work, ONE, b.address));
    await c.sleep(100);
    c.network.partition(caller.address, b.address);
    const opening = c.sleep(200 + afterMs).then(() => outcome(a.openStream("none", b.address)));
    await b.shutdown({ graceful: false });
    assert.equal(b.metrics().openStreams, 0);
    await Promise.all([opening, request]);
  }
});

simulated("a node at maxConnections is not reported as requiring TLS", async (cluster) => {
  const [a, b] = await cluster.pair({ limits: { maxConnections: 1 } });
  b.handleStream("watch", never);
  await a.openStream("watch", b.address);
  await failure(a.openStream("watch", b.address), "CLOSED", /at a limit/);
  await a.closeOutbound(b.address, { graceful: false });
});
