import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import {
  type Codec,
  defineFeed,
  json,
  type MessagingService,
  none,
  RequestFailure,
  RequestFailureReason,
  Topic,
} from "../../mod.ts";
import {
  failure,
  KiB,
  MiB,
  outcome,
  simulated,
  times,
  Urgent,
  type VirtualCluster,
} from "../support/cluster.ts";
import { withProcessor } from "../support/processor.ts";
import { Blobs, Count, count, serveWatch, story } from "./support.ts";

const DUPLEX = { duplex: true };

const connections = (cluster: VirtualCluster) => cluster.network.connections.length;

simulated("the feeds of one client share a connection, which closes when idle", async (cluster) => {
  const [client, node] = [cluster.client(), await cluster.node()];
  const watch = serveWatch(node);
  const open = async () => {
    const items = client.subscribe(Count, 0, node.address);
    return (await items.next(), items);
  };
  const all = [...await Promise.all(times(1000, open)), await open()];
  await cluster.sleep(60_000);
  all.push(await open());
  assert.deepEqual([connections(cluster), node.metrics().openFeeds], [1, 1002]);
  for (const items of all.splice(1)) await items.return!();
  await cluster.sleep(60_000);
  assert.deepEqual([watch.ended, watch.signals[0].aborted], [1001, false]);
  const [first] = cluster.network.connections;
  await all[0].return!();
  await (await cluster.sleep(500).then(open)).return!();
  assert.deepEqual(cluster.network.connections, [first]);
  await cluster.sleep(1100);
  assert.equal(connections(cluster), 0);
}, DUPLEX);

simulated("without duplex, each feed has a connection of its own", async (cluster) => {
  const [a, b] = [await cluster.node(), await cluster.node({ duplex: false })];
  serveWatch(b);
  const all = times(3, () => a.subscribe(Count, 0, b.address));
  await Promise.all(all.map(({ opened }) => opened));
  assert.equal(connections(cluster), 3);
  for (const items of all) await items.return!();
}, DUPLEX);

for (
  const [name, size, reads] of [["is stalled", KiB, false], [
    "has 16 MiB items",
    16 * MiB,
    true,
  ]] as const
) {
  simulated(`a feed that ${name} is at most a window ahead of a neighbour's item`, async (c) => {
    const [client, node] = [c.client(), await c.node()];
    Object.assign(c.network.faults, { bytesPerSecond: 10 * MiB, bufferBytes: 64 * MiB });
    const blob = new Uint8Array(size);
    node.handleFeed(Blobs, async function* () {
      while (true) yield blob;
    });
    let taken = 0;
    const clock = new Topic<number>();
    node.handleFeed(Count, (_, { signal }) => clock.subscribe("now", { signal }));
    const [bulk, ticks] = [
      client.subscribe(Blobs, [], node.address),
      client.subscribe(Count, 0, node.address),
    ];
    await Promise.all([bulk.opened, ticks.opened]);
    const reading = reads && (async () => {
      for await (const _ of bulk) taken++;
    })();
    // The link carries a window of 128 KiB in 12.5 ms, and the rest is its delay.
    for (let i = 0; i < 400; i++) {
      clock.publish("now", c.now);
      const { value: sentAt } = await ticks.next();
      assert(c.now - sentAt < 14, `an item waited ${c.now - sentAt} ms`);
      await c.sleep(7);
    }
    assert.equal(taken > 0, reads);
    await Promise.all([bulk.return!(), ticks.return!(), reading]);
  }, { duplex: true, delayMs: 1 });
}

simulated("busy feeds get equal shares of a link that they fill", async (cluster) => {
  const [client, node] = [cluster.client(), await cluster.node()];
  Object.assign(cluster.network.faults, { bytesPerSecond: 10 * MiB, bufferBytes: 64 * KiB });
  node.handleFeed(Blobs, async function* ([size]) {
    for (const blob = new Uint8Array(size);;) yield blob;
  });
  const sizes = [200, 200, 5000, 5000, 100_000];
  const until = cluster.now + 1000;
  const taken = await Promise.all(sizes.map(async (size) => {
    let bytes = 0;
    for await (const { length } of client.subscribe(Blobs, [size], node.address)) {
      bytes += length;
      if (cluster.now > until) break;
    }
    return bytes;
  }));
  assert(Math.min(...taken) > 0.8 * Math.max(...taken), `they took ${taken} bytes`);
}, DUPLEX);

/** The steps at which the work of 500 feeds can become ready at the same moment. */
const BURSTS = ["handler", "encoder", "interceptor", "finally", "loop"] as const;

for (const where of BURSTS) {
  simulated(
    `feeds that each spend 1 ms in their ${where} let urgent requests through`,
    async (c) => {
      const { options, spend } = withProcessor(c.place() as ReturnType<typeof c.host>);
      const [busy, other, voter] = [await c.node(options), await c.node(), c.client()];
      const [node, client] = where === "loop" ? [other, busy] : [busy, other];
      let spent = 0;
      const work = (here: typeof where) => here === where && (spent++, spend(1));
      const item: Codec<undefined> = { encode: () => work("encoder"), decode: () => undefined };
      const Changes = defineFeed({ name: "CHANGES", request: none, item });
      const change = Promise.withResolvers<void>();
      if (where === "interceptor") node.intercept({ stream: (_, next) => (work(where), next()) });
      node.handleFeed(Changes, async function* (_, { signal }) {
        try {
          yield await change.promise.then(() => undefined);
          work("handler");
          await node.sleep(600_000, { signal });
        } finally {
          work("finally");
        }
      });
      await voter.request(Urgent, "", busy.address);
      const loops = times(500, () =>
        outcome((async () => {
          for await (const _ of client.subscribe(Changes, undefined, node.address)) work("loop");
        })()));
      c.sleep(1000).then(change.resolve);
      c.sleep(2000).then(() => node.removeInbound(client.address));
      let longest = 0;
      for (const end = c.now + 3000; c.now < end; await c.sleep(10)) {
        const began = c.now;
        await voter.request(Urgent, "", busy.address);
        longest = Math.max(longest, c.now - began);
      }
      assert.deepEqual([spent, new Set(await Promise.all(loops))], [500, new Set(["CLOSED"])]);
      assert(longest < 20, `a request waited ${longest} ms`);
    },
    DUPLEX,
  );
}

simulated("each handler keeps its interceptor's async context between items", async (cluster) => {
  const [a, b] = await cluster.pair();
  const storage = new AsyncLocalStorage<number>();
  b.intercept({ stream: ({ header }, next) => storage.run(Number(header("n")), next) });
  b.handleFeed(Count, async function* () {
    for (let i = 0; i < 3; i++) {
      yield storage.getStore()!;
      await cluster.sleep(5);
    }
  });
  const all = times(3, (n) => story(a.subscribe(Count, 0, b.address, { headers: { n: `${n}` } })));
  assert.deepEqual(await Promise.all(all), times(3, (n) => [n, n, n, "OK"]));
});

simulated("a subscription to a peer that has silently gone is known not to have run", async (c) => {
  const [a, b] = await c.pair();
  serveWatch(b);
  const before = a.subscribe(Count, 0, b.address);
  await before.opened;
  c.network.partition(a.address, b.address);
  const { mayHaveRun } = await failure(a.subscribe(Count, 0, b.address).opened, "TIMEOUT");
  assert.equal(mayHaveRun, false);
  assert.deepEqual((await story(before)).at(-1), "TIMEOUT");
}, DUPLEX);

simulated("a subscription finds the successor of a peer that has crashed unnoticed", async (c) => {
  const [client, host] = [c.client(), c.place()];
  const old = await c.node(host);
  serveWatch(old);
  const before = story(client.subscribe(Count, 0, old.address));
  await c.sleep(100);
  c.network.crash(host.hostname);
  await old.shutdown({ graceful: false });
  const successor = await c.node(c.host(2));
  successor.handleFeed(Count, count);
  assert.deepEqual(await story(client.subscribe(Count, 1, successor.address)), [0, "OK"]);
  assert.notEqual((await before).at(-1), "OK");
}, DUPLEX);

simulated("new feeds follow a redirect, and leave a node that is draining", async (cluster) => {
  const [client, nodes] = [cluster.client(), await Promise.all(times(3, () => cluster.node()))];
  nodes.forEach((node, index) =>
    node.handleFeed(Count, async function* () {
      yield index;
      await cluster.sleep(3000);
    }, { drain: true })
  );
  const hosts = nodes.map(({ address }) => address.split(":")[0]);
  const first = async () => (await client.subscribe(Count, 0, "db.test:7000").next()).value;
  cluster.network.setName("db.test", hosts[0], hosts[1]);
  assert.equal(await first(), 0);
  const stopped = nodes[0].shutdown();
  assert.equal(await first(), 1);
  client.maybeReconnectWithNewIp("db.test:7000", nodes[2].address);
  assert.equal(await first(), 2);
  await stopped;
}, DUPLEX);

simulated(
  "closeOutbound does not wait for an idle connection, and cuts what is opening",
  async (c) => {
    const [a, b] = await c.pair();
    b.handleFeed(Count, count);
    await story(a.subscribe(Count, 1, b.address));
    const began = c.now;
    await a.closeOutbound(b.address);
    assert(c.now - began < 50 && connections(c) === 0);
    await story(a.subscribe(Count, 1, b.address));
    const opening = failure(a.subscribe(Count, 1, b.address).opened, "CLOSED", /interruptOutbound/);
    await c.sleep(0);
    a.interruptOutbound(b.address);
    assert.equal((await opening).mayHaveRun, false);
  },
  { duplex: true, delayMs: 1 },
);

simulated("a burst of subscriptions does not time out behind a slow interceptor", async (c) => {
  const { options, spend } = withProcessor(c.place() as ReturnType<typeof c.host>);
  const [client, node] = [c.client(), await c.node(options)];
  node.intercept({ stream: (_, next) => (spend(10), next()) });
  node.handleFeed(Count, count);
  const all = await Promise.all(times(1000, () => story(client.subscribe(Count, 0, node.address))));
  assert.deepEqual(new Set(all.flat()), new Set(["OK"]));
}, DUPLEX);

simulated(
  "a client that fills maxFeeds locks no other out, and the total is bounded",
  async (c) => {
    const node = await c.node({ limits: { maxFeeds: 40 } });
    serveWatch(node);
    const upstream = await c.node();
    serveWatch(upstream);
    const admitted = async (client: MessagingService, to: string) => {
      const ends = await Promise.all(
        times(50, () => outcome(client.subscribe(Count, 0, to).opened)),
      );
      assert(ends.every((end) => end === "OK" || end === "OVERLOADED"));
      return ends.filter((end) => end === "OK").length;
    };
    const clients = await Promise.all(times(6, () => c.node()));
    const counts = [
      await admitted(clients[0], node.address),
      await admitted(node, upstream.address),
    ];
    for (const client of clients.slice(1)) counts.push(await admitted(client, node.address));
    assert.deepEqual(counts, [40, 8, 8, 8, 8, 8, 0]);
    await clients[0].shutdown();
    assert.equal(await admitted(clients[5], node.address), 8);
    await node.shutdown();
  },
);

simulated("a large request and a large item leave room for the next", async (cluster) => {
  const [a, b] = await cluster.pair();
  const Echoes = defineFeed({ name: "ECHOES", request: json<string>(), item: json<string>() });
  b.handleFeed(Echoes, async function* (request) {
    yield* [request, request.repeat(9), "", request];
  });
  const requests = times(40, (i) => `${i % 10}`.repeat(i * 1600));
  const all = await Promise.all(requests.map((r) => story(a.subscribe(Echoes, r, b.address))));
  assert.deepEqual(all, requests.map((r) => [r, r.repeat(9), "", r, "OK"]));
});

simulated(
  "on a full, slow link a feed opens late, and one that gets no answer still times out",
  async (c) => {
    const [client, node] = [c.client(), await c.node()];
    node.intercept({ stream: ({ header }, next) => header("hold") ? c.sleep(90_000) : next() });
    node.handleFeed(Count, count);
    node.handleFeed(Blobs, async function* () {
      for (const blob = new Uint8Array(10 * KiB);;) yield blob;
    });
    Object.assign(c.network.faults, { bytesPerSecond: 100 * KiB, bufferBytes: 4 * MiB });
    let reading = true;
    const busy = times(10, async () => {
      for await (const _ of client.subscribe(Blobs, [], node.address)) if (!reading) break;
    });
    await c.sleep(20_000);
    const held = story(client.subscribe(Count, 1, node.address, { headers: { hold: "yes" } }));
    assert.deepEqual(await story(client.subscribe(Count, 1, node.address)), [0, "OK"]);
    assert.deepEqual(await held, ["TIMEOUT"]);
    reading = false;
    await Promise.all(busy);
  },
  DUPLEX,
);

// With the larger headers, so many requests wait that the node stops reading.
for (const bytes of [1, 1000]) {
  simulated(
    `a burst of slow handlers with ${bytes}-byte headers times out and cuts nothing`,
    async (c) => {
      const { options, spend } = withProcessor(c.place() as ReturnType<typeof c.host>);
      const [client, node] = [c.client(), await c.node(options)];
      const [watch, topic] = [serveWatch(node), new Topic<Uint8Array>()];
      node.handleFeed(Blobs, (_, { signal }) => (spend(100), topic.subscribe("a", { signal })));
      const neighbour = client.subscribe(Count, 0, node.address);
      await neighbour.next();
      await c.sleep(6000);
      const headers = { token: "x".repeat(bytes) };
      const burst = times(300, () => client.subscribe(Blobs, [], node.address, { headers }));
      const ends = await Promise.all(burst.map(({ opened }) => outcome(opened)));
      assert.deepEqual([new Set(ends), watch.ended], [new Set(["OK"]), 0]);
      for (const items of [neighbour, ...burst]) await items.return!();
    },
    DUPLEX,
  );
}

simulated("a failure past the subscriber's maxHeaderBytes fails that feed alone", async (c) => {
  const [client, node] = [await c.node({ limits: { maxHeaderBytes: KiB } }), await c.node()];
  const watch = serveWatch(node);
  node.handleFeed(Blobs, () => {
    throw new RequestFailure(RequestFailureReason.UNKNOWN, "no", { details: "x".repeat(2 * KiB) });
  });
  const neighbour = client.subscribe(Count, 0, node.address);
  await neighbour.next();
  const items = client.subscribe(Blobs, [], node.address);
  const error = await failure(items.next(), "TOO_LARGE", /UNKNOWN: no.*maxHeaderBytes/);
  await c.sleep(100);
  assert.deepEqual([error.mayHaveRun, watch.ended], [true, 0]);
  await neighbour.return!();
});

simulated("a burst of large requests does not time out while it waits for the link", async (c) => {
  const [client, node] = [c.client(), await c.node()];
  const Large = defineFeed({ ...Count, request: json<string>() });
  node.handleFeed(Large, () => count(0));
  c.network.faults.bytesPerSecond = 500 * KiB;
  const request = "x".repeat(60 * KiB);
  const all = times(100, () => story(client.subscribe(Large, request, node.address)));
  assert.deepEqual(new Set((await Promise.all(all)).flat()), new Set(["OK"]));
}, DUPLEX);

simulated("a busy feed gets its credit during a burst of slow handlers", async (c) => {
  const { options, spend } = withProcessor(c.place() as ReturnType<typeof c.host>);
  const [client, node] = [c.client(), await c.node(options)];
  node.handleFeed(Count, (to) => (spend(20), count(to)));
  node.handleFeed(Blobs, async function* () {
    while (true) yield await node.sleep(5).then(() => new Uint8Array(64 * KiB));
  });
  const busy = client.subscribe(Blobs, [], node.address);
  await busy.opened;
  const burst = Promise.all(times(256, () => story(client.subscribe(Count, 0, node.address))));
  let [over, longestMs] = [false, 0];
  burst.then(() => over = true);
  for (let last = c.now; !over; last = c.now) {
    await busy.next();
    longestMs = Math.max(longestMs, c.now - last);
  }
  assert(longestMs < 500, `it waited ${longestMs} ms for an item`);
  assert.deepEqual(new Set((await burst).flat()), new Set(["OK"]));
  await busy.return!();
}, DUPLEX);
