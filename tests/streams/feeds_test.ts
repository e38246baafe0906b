import assert from "node:assert/strict";
import { z } from "zod";
import {
  type Codec,
  defineFeed,
  type FeedContext,
  json,
  none,
  RequestFailure,
  RequestFailureReason,
  type Socket,
  text,
  type Transport,
} from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  assertBytes,
  failure,
  KiB,
  live,
  MiB,
  never,
  outcome,
  randomBytes,
  simulated,
  times,
  type VirtualCluster,
} from "../support/cluster.ts";
import { Blobs, Count, count, serveWatch, story } from "./support.ts";

async function* blobs(sizes: number[]) {
  for (const size of sizes) yield randomBytes(size);
}

live("a feed gives a client its items whole and in order, whatever their sizes", async (c) => {
  const [client, node] = [c.client(), await c.node()];
  node.handleFeed(Count, count);
  node.handleFeed(Blobs, blobs);
  for (const to of [0, 1, 100_000]) {
    const items = await Array.fromAsync(client.subscribe(Count, to, node.address));
    assert.deepEqual([items.length, items.every((item, i) => item === i)], [to, true]);
  }
  const sizes = [0, 1, ...times(9, (i) => 18 * KiB - 8 + i), 0, 3 * MiB, 5, 128 * KiB, 0];
  const items = await Array.fromAsync(client.subscribe(Blobs, sizes, node.address));
  assert.equal(items.length, sizes.length);
  items.forEach((item, i) => assertBytes(item, randomBytes(sizes[i])));
});

live("over TLS, leaving and a shutdown each run an idle handler's finally", async (cluster) => {
  const [a, b] = await cluster.pair({ tls: new Identity("authority").issue() });
  const watch = serveWatch(b);
  const [left, cut] = times(2, () => a.subscribe(Count, 0, b.address));
  for (const items of [left, cut]) assert.equal((await items.next()).value, 0);
  const told = new Promise((resolve) => watch.signals[0].addEventListener("abort", resolve));
  await Promise.all([left.return!(), told]);
  await Promise.all([failure(cut.next(), "CLOSED", /shutting down/), b.shutdown()]);
  assert.deepEqual([watch.ended, b.seen.handlerError], [2, []]);
});

simulated("a feed's handler is told its subscriber and the headers", async (cluster) => {
  const [a, b] = await cluster.pair();
  const Who = defineFeed({ name: "WHO", request: text, item: text });
  const remove = b.handleFeed(Who, async function* (name, { from, header }) {
    yield* [from, header(name)!];
  });
  const ask = () => story(a.subscribe(Who, "é", b.address, { headers: { é: "ü" } }));
  assert.deepEqual(await ask(), [a.address, "ü", "OK"]);
  remove();
  assert.deepEqual(await ask(), ["UNKNOWN_VERB"]);
});

simulated("an item leaves as soon as it is yielded", async (cluster) => {
  const host = cluster.place();
  let sent = 0;
  const listen: Transport["listen"] = async (address) => {
    const listener = await host.transport.listen(address);
    const counted = (socket: Socket): Socket => ({
      ...socket,
      write: (bytes) => (sent++, socket.write(bytes)),
    });
    return { ...listener, accept: () => listener.accept().then(counted) };
  };
  const a = await cluster.node();
  const b = await cluster.blockingNode({
    hostname: host.hostname,
    transport: { ...host.transport, listen },
  });
  b.handleFeed(Count, async function* () {
    for (const size of [1, 3, 1]) {
      await cluster.sleep(1000);
      yield* times(size, () => cluster.now);
    }
    // A handler that computes between its items never lets the microtasks run out.
    for (let i = 0; i < 5; i++) {
      b.block(50);
      const before = sent;
      yield cluster.now;
      assert(sent > before);
    }
  });
  for await (const at of a.subscribe(Count, 0, b.address)) assert(cluster.now - at < 5);
});

simulated(
  "a slow subscriber holds the handler back by at most 200 KiB, for as long as it likes",
  async (c) => {
    const [a, b] = await c.pair();
    let made = 0;
    b.handleFeed(Blobs, async function* () {
      while (made < 2000) yield (made++, new Uint8Array(KiB));
    });
    let taken = 0;
    for await (const _ of a.subscribe(Blobs, [], b.address)) {
      if (taken++ % 700 === 0) await c.sleep(60_000);
      assert(made - taken <= 200, `${made - taken} KiB ahead`);
    }
    assert.equal(taken, 2000);
  },
);

simulated("a loop that never waits still lets its service's timers run", async (cluster) => {
  const [a, b] = [await cluster.blockingNode(), await cluster.node()];
  b.handleFeed(Count, count);
  let [taken, atTimer] = [0, Infinity];
  for await (const item of a.subscribe(Count, 1000, b.address)) {
    if (item === 10) cluster.sleep(0).then(() => atTimer = taken);
    taken++;
    a.block(2);
  }
  assert(atTimer < 20, `${atTimer} items came first`);
});

type Mortal = Awaited<ReturnType<VirtualCluster["mortal"]>>;
interface Scene {
  cluster: VirtualCluster;
  a: Mortal;
  b: Mortal;
  items: AsyncIterableIterator<number>;
  controller: AbortController;
}

/** Ways to end a feed, each with how the subscriber's loop ends and how soon the handler stops. */
const ENDINGS: Record<string, [end: string, withinMs: number, (scene: Scene) => unknown]> = {
  "leaving the loop": ["OK", 10, ({ items }) => items.return!()],
  "an abort": ["MINE", 10, ({ controller }) => controller.abort({ reason: "MINE" })],
  "the subscriber's death": ["CLOSED", 10, ({ a }) => a.kill()],
  "the subscriber's shutdown": ["CLOSED", 20, ({ a }) => a.shutdown()],
  "the node's shutdown": ["CLOSED", 20, ({ b }) => b.shutdown()],
  "removeInbound": ["CLOSED", 10, ({ a, b }) => b.removeInbound(a.address)],
  "a reset": ["CLOSED", 10, ({ cluster }) => cluster.network.connections[0].reset()],
  "silence": [
    "TIMEOUT",
    20_010,
    ({ cluster, a, b }) => cluster.network.partition(a.address, b.address),
  ],
};

for (const [name, [end, withinMs, cause]] of Object.entries(ENDINGS)) {
  simulated(`${name} ends an idle feed's handler, and the loop with ${end}`, async (cluster) => {
    const [a, b] = [await cluster.mortal(), await cluster.mortal()];
    const watch = serveWatch(b);
    const controller = new AbortController();
    const items = a.subscribe(Count, 0, b.address, { signal: controller.signal });
    const told = story(items);
    await cluster.sleep(100_000);
    assert.deepEqual([watch.ended, watch.signals[0].aborted], [0, false]);
    const began = cluster.now;
    await cause({ cluster, a, b, items, controller });
    assert(cluster.now - began < withinMs);
    await cluster.sleep(began + withinMs - cluster.now);
    assert.deepEqual([watch.ended, await told, b.seen.handlerError], [1, [0, end], []]);
    cluster.network.heal();
  });
}

simulated("leaving ends a handler that ignores its signal, of any kind", async (cluster) => {
  const [a, b] = await cluster.pair({ limits: { maxFeeds: 1 } });
  let ended = 0;
  const handlers: (() => AsyncIterable<number> | Promise<AsyncIterable<number>>)[] = [
    async function* () {
      try {
        while (true) yield 0;
      } finally {
        ended++;
      }
    },
    () => new ReadableStream({ cancel: () => void ended++ }),
    () => cluster.sleep(150).then(() => new ReadableStream({ cancel: () => void ended++ })),
    () => ({
      [Symbol.asyncIterator]: () => ({
        next: never,
        return: () => Promise.resolve({ done: true, value: ended++ }),
      }),
    }),
  ];
  b.handleFeed(Count, (index) => handlers[index]());
  for (const index of handlers.keys()) {
    const items = a.subscribe(Count, index, b.address);
    const first = items.next();
    await cluster.sleep(100);
    await Promise.all([items.return!(), first, cluster.sleep(100)]);
    assert.equal(ended, index + 1);
  }
});

simulated("a handler that outlives its feed keeps its slot for transferMs", async (cluster) => {
  const [a, b] = await cluster.pair({ limits: { maxFeeds: 1 }, timeouts: { transferMs: 30_000 } });
  b.handleFeed(Count, async function* () {
    yield 0;
    await never();
  });
  const visit = () => {
    const items = a.subscribe(Count, 0, b.address);
    return outcome(items.next().finally(() => items.return!()));
  };
  assert.equal(await visit(), "OK");
  assert.equal(await cluster.sleep(29_000).then(visit), "OVERLOADED");
  assert.equal(await cluster.sleep(2000).then(visit), "OK");
});

simulated("leaving while it is being opened runs no handler", async (cluster) => {
  const a = await cluster.node();
  const b = await cluster.node({ authenticate: () => cluster.sleep(100).then(() => true) });
  const watch = serveWatch(b);
  const items = a.subscribe(Count, 0, b.address);
  const told = story(items);
  await cluster.sleep(50).then(() => items.return!());
  assert.deepEqual([await told, await cluster.sleep(1000), watch.signals], [["OK"], undefined, []]);
});

simulated("a handler's failure comes after its items, with its code", async (cluster) => {
  const [a, b] = await cluster.pair();
  const told = { code: "COMPACTED", details: { oldest: 7 } };
  b.handleFeed(Count, async function* (to) {
    yield* count(to);
    throw RequestFailure.declined(RequestFailureReason.OVERLOADED, "too old", told);
  });
  for (const to of [0, 3, 50_000]) {
    let taken = 0;
    await assert.rejects(async () => {
      for await (const _ of a.subscribe(Count, to, b.address)) {
        if (taken++ === 0) await cluster.sleep(1000);
      }
    }, { ...told, reason: "OVERLOADED", remote: true, peer: b.address, mayHaveRun: to > 0 });
    assert.equal(taken, to);
  }
  assert.deepEqual([b.seen.handlerError.length, b.metrics().declined], [0, 3]);
});

simulated("a bad or oversized item fails that feed alone, by name", async (cluster) => {
  const a = await cluster.node({ limits: { maxMessageBytes: 100 * KiB } });
  const b = await cluster.node({ limits: { maxMessageBytes: 200 * KiB } });
  const watch = serveWatch(b);
  const bystander = a.subscribe(Count, 0, b.address);
  await bystander.next();
  let ended = 0;
  b.handleFeed(Blobs, async function* (sizes) {
    try {
      for (const size of sizes) yield size < 0 ? "secret" as never : new Uint8Array(size);
      yield* blobs(times(100, () => 10 * KiB));
    } finally {
      ended++;
    }
  });
  const refuse: Codec<never> = { encode() {}, decode: () => assert.fail("unreadable") };
  const cases = [
    [Blobs, [100 * KiB, 100 * KiB + 1], 1, "TOO_LARGE", /"BLOBS".*maxMessageBytes/],
    [Blobs, [1, 200 * KiB + 1], 1, "TOO_LARGE", /"BLOBS".*encode an item.*maxMessageBytes/],
    [Blobs, [1, -1], 1, "SERIALIZATION", /"BLOBS".*encode an item: see its handlerError event$/],
    [{ ...Blobs, item: refuse }, [1], 0, "SERIALIZATION", /"BLOBS".*unreadable/],
  ] as const;
  for (const [feed, sizes, good, reason, message] of cases) {
    const items = a.subscribe<number[], unknown>(feed, [...sizes], b.address);
    if (good) assert.equal((await items.next()).done, false);
    await failure(items.next(), reason, message);
  }
  await cluster.sleep(100);
  assert.deepEqual([ended, watch.ended], [4, 0]);
  for (const { seen } of [a, b]) {
    assert.deepEqual(seen.handlerError.map(({ source }) => source), ["codec", "codec"]);
  }
  await bystander.return!();
});

simulated("a bad or oversized request fails before the handler runs", async (cluster) => {
  const [a, b] = await cluster.pair();
  const Strict = defineFeed({ name: "STRICT", request: json(z.string()), item: none });
  let runs = 0;
  b.handleFeed(Strict, () => (runs++, ReadableStream.from([])));
  const cases = [
    [7, "SERIALIZATION", /"STRICT".*expected string/],
    [7n, "SERIALIZATION", /"STRICT".*BigInt/],
    ["x".repeat(64 * KiB - 1), "TOO_LARGE", /"STRICT".*65536 bytes/],
  ] as const;
  for (const [request, reason, message] of cases) {
    const items = a.subscribe(Strict, request as string, b.address);
    assert.equal((await failure(items.next(), reason, message)).mayHaveRun, false);
  }
  assert.deepEqual(await story(a.subscribe(Strict, "x".repeat(64 * KiB - 2), b.address)), ["OK"]);
  assert.equal(runs, 1);
});

simulated("feeds have names and a limit of their own", async (cluster) => {
  const a = await cluster.node({ limits: { maxFeeds: 3, maxStreams: 1 } });
  const b = await cluster.node({ limits: { maxFeeds: 2, maxStreams: 1 } });
  serveWatch(b);
  await failure(a.openStream("COUNT", b.address), "UNKNOWN_VERB", /no stream named "COUNT"/);
  b.handleStream("COUNT", never);
  b.handleStream("BLOBS", never);
  await failure(a.subscribe(Blobs, [], b.address).next(), "UNKNOWN_VERB", /no feed named "BLOBS"/);
  await a.openStream("COUNT", b.address);
  const firsts = times(4, () => a.subscribe(Count, 0, b.address).next());
  const [theirs, ours] = await Promise.all([
    failure(firsts[2], "OVERLOADED", /the peer has reached limits.maxFeeds/),
    failure(firsts[3], "OVERLOADED", /this node has reached limits.maxFeeds/),
    firsts[0],
    firsts[1],
  ]);
  assert.deepEqual([theirs.mayHaveRun, ours.mayHaveRun], [false, false]);
  assert.deepEqual([b.metrics().openStreams, b.metrics().refused.limit], [1, 1]);
  await a.closeOutbound(b.address, { graceful: false });
});

simulated("more feeds than a node takes handshakes can be opened at once", async (cluster) => {
  const [a, b] = await cluster.pair();
  cluster.network.faults.delayMs = 1;
  b.handleFeed(Count, count);
  const all = await Promise.all(times(600, () => story(a.subscribe(Count, 0, b.address))));
  assert.deepEqual(new Set(all.flat()), new Set(["OK"]));
}, { duplex: true });

simulated("bad arguments are named", async (cluster) => {
  const [a, b] = await cluster.pair();
  const define = (change: object) => () => defineFeed({ ...Count, ...change });
  assert.throws(define({ name: "" }), /A feed's name must be/);
  assert.throws(define({ item: undefined }), /A feed's item must be/);
  assert.throws(define({ response: text }), /no key "response"/);
  assert.throws(() => b.handleFeed(Count, 7 as never), /must be a function/);
  b.handleFeed(Count, (_: number, __: FeedContext) => [1] as never);
  assert.throws(() => b.handleFeed(Count, count), /"COUNT" has a handler already/);
  const first = (to: string, options = {}) => a.subscribe(Count, 1, to, options).next();
  await assert.rejects(first("no:port"), TypeError);
  await assert.rejects(first(b.address, { timeoutMs: 1 }), /no key "timeoutMs"/);
  await assert.rejects(first(b.address, { signal: 1 }), /must be an AbortSignal/);
  await failure(first(b.address), "UNKNOWN");
  assert.match(String(b.seen.handlerError[0].error), /must be an async iterable/);
}, { duplex: true });

simulated(
  "a bad item fails its feed though the handler's finally waits for the signal",
  async (c) => {
    const [a, b] = await c.pair({ limits: { maxMessageBytes: 100 * KiB } });
    const ends: Promise<string>[] = [];
    b.intercept({ stream: (_, next) => (ends.push(outcome(next())), next()) });
    b.handleFeed(Blobs, async function* (sizes, { signal }) {
      const background = b.sleep(600_000, { signal }).catch(() => {});
      try {
        yield* blobs(sizes);
      } finally {
        await background;
      }
    });
    const began = c.now;
    await failure(a.subscribe(Blobs, [200 * KiB], b.address).next(), "TOO_LARGE", /"BLOBS"/);
    assert.deepEqual(await Promise.all(ends), ["TOO_LARGE"]);
    assert(c.now - began < 1000, `after ${c.now - began} ms`);
    assert.deepEqual(b.seen.handlerError.map(({ source }) => source), ["codec"]);
  },
);
