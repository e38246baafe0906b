import assert from "node:assert/strict";
import { Readable, Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { PeerGroup } from "../../lib/group/mod.ts";
import {
  defineFeed,
  type MessagingService,
  none,
  type OpenStreamOptions,
  RequestFailure,
  RequestFailureReason,
  text,
} from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  failure,
  KiB,
  live,
  never,
  ONE,
  outcome,
  simulated,
  times,
  Work,
} from "../support/cluster.ts";
import { Child } from "../support/process.ts";
import { Blobs, Count, count, serveWatch, story } from "./support.ts";

const DUPLEX = { duplex: true };

simulated("opened starts the subscription, and waits until the iterable is asked", async (c) => {
  const [a, b] = await c.pair();
  const log: string[] = [];
  b.handleFeed(Count, async () => {
    log.push("called");
    await c.sleep(60_000);
    return (async function* () {
      log.push("asked");
      yield await c.sleep(1000).then(() => log.push("yielded"));
    })();
  });
  const items = a.subscribe(Count, 0, b.address);
  assert.deepEqual(await c.sleep(100).then(() => log), []);
  assert.equal(items.opened, items.opened);
  await items.opened;
  assert.deepEqual(log, ["called", "asked"]);
  assert.deepEqual(await story(items), [3, "OK"]);
  await items.opened;
}, DUPLEX);

simulated("opened rejects with the error of the loop", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleFeed(Count, (n) => n > 0 ? never() : Promise.reject(new Error("private")));
  const controller = new AbortController();
  cluster.sleep(100).then(() => controller.abort(new Error("mine")));
  for (
    const [items, expected] of [
      [a.subscribe(Count, 1, b.address, { signal: controller.signal }), /mine/],
      [a.subscribe(Count, 0, b.address), /UNKNOWN/],
      [a.subscribe(Blobs, [], b.address), /no feed named/],
      [a.subscribe(Count, 0, "no:port"), /TypeError/],
      [a.subscribe(Count, 0, "127.0.1.99:7000"), /Cannot open the feed/],
    ] as const
  ) {
    const error = await items.opened.then(() => assert.fail(), (error) => error);
    assert.match(String(error), expected);
    await assert.rejects(items.next(), (thrown) => thrown === error);
    assert.equal((await items.next()).done, true);
  }
}, DUPLEX);

simulated("opened rejects if the loop is left first", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleFeed(Count, () => cluster.sleep(1000).then(() => count(1)));
  const [unstarted, started] = times(2, () => a.subscribe(Count, 0, b.address));
  const told = story(started);
  await cluster.sleep(100);
  for (const items of [unstarted, started]) {
    await items.return!();
    await failure(items.opened, "CLOSED", /left/);
  }
  assert.deepEqual(await told, ["OK"]);
}, DUPLEX);

simulated("calls of next that overlap get the items in order", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handleFeed(Count, count);
  const items = a.subscribe(Count, 3, b.address);
  const results = await Promise.all(times(5, () => items.next()));
  assert.deepEqual(results.map(({ value }) => value), [0, 1, 2, undefined, undefined]);
});

simulated("a graceful shutdown lets a feed with drain finish, and cuts the others", async (c) => {
  const [a, b] = await c.pair();
  c.network.faults.bytesPerSecond = 100 * KiB;
  serveWatch(b);
  b.handleFeed(Blobs, async function* (sizes, { signal }) {
    for (const size of sizes) yield await b.sleep(100, { signal }).then(() => new Uint8Array(size));
  }, { drain: true });
  const watch = story(a.subscribe(Count, 0, b.address));
  const report = story(a.subscribe(Blobs, times(10, () => 80 * KiB), b.address));
  await c.sleep(450);
  const stopped = b.shutdown({ timeoutMs: 60_000 }).then(() => c.now);
  const late = await failure(a.subscribe(Blobs, [], b.address).next(), "CLOSED", /shutting down/);
  assert.deepEqual([late.mayHaveRun, await watch], [false, [0, "CLOSED"]]);
  const seen = await report;
  const endedAt = c.now;
  assert.deepEqual([seen.length, seen.at(-1)], [11, "OK"]);
  assert(await stopped - endedAt < 1000);
});

simulated("the signal of a feed with drain aborts when the grace ends", async (cluster) => {
  const [a, b] = await cluster.pair();
  let abortedAt = NaN;
  b.handleFeed(Count, async function* (_, { signal }) {
    yield 0;
    await b.sleep(600_000, { signal }).catch(() => abortedAt = cluster.now);
  }, { drain: true });
  const told = story(a.subscribe(Count, 0, b.address));
  const began = await cluster.sleep(100).then(() => cluster.now);
  await b.shutdown({ timeoutMs: 3000 });
  assert(abortedAt >= began + 3000 && abortedAt < began + 3100, `after ${abortedAt - began} ms`);
  assert.deepEqual([await told, b.seen.handlerError], [[0, "CLOSED"], []]);
  assert.throws(() => a.handleFeed(Count, count, { drain: 1 as never }), /drain must be/);
  assert.throws(() => a.handleFeed(Count, count, { wait: 1 } as never), /no key "wait"/);
});

const Who = defineFeed({ name: "WHO", request: text, item: text });

/** Serves a stream and a feed named WHO. Each answers with its caller's token and certificate. */
function serveWho(node: MessagingService, delayMs = 0) {
  node.handleFeed(Who, async function* (_, { header, certificate }) {
    yield await node.sleep(delayMs).then(() => `${header("token")} ${certificate?.commonName}`);
  });
  node.handleStream("WHO", async ({ header, certificate, writable }) => {
    await node.sleep(delayMs);
    const answer = new TextEncoder().encode(`${header("token")} ${certificate?.commonName}`);
    await ReadableStream.from([answer]).pipeTo(writable);
  });
}

type Ask = (from: MessagingService, to: string, options?: OpenStreamOptions) => Promise<string>;

const ASK: Record<string, Ask> = {
  feed: async (from, to, options) =>
    (await Array.fromAsync(from.subscribe(Who, "", to, options)))[0],
  async stream(from, to, options) {
    const { readable, writable } = await from.openStream("WHO", to, options);
    return (await Promise.all([new Response(readable).text(), writable.close()]))[0];
  },
};

for (const [kind, ask] of Object.entries(ASK)) {
  simulated(`open interceptors run in order before a ${kind} opens, and may wait`, async (c) => {
    const [a, b] = await c.pair();
    serveWho(b);
    const calls: unknown[] = [];
    const remove = a.intercept({
      async open({ headers, ...call }) {
        calls.push(call);
        await c.sleep(10_000);
        headers.set("token", `${headers.get("token")}b`);
      },
    });
    a.intercept({ open: ({ headers }) => headers.set("token", `${headers.get("token")}c`) });
    const headers = new Map([["token", "a"]]);
    assert.equal(await ask(a, b.address, { headers }), "abc undefined");
    remove();
    assert.equal(await ask(a, b.address, { headers }), "ac undefined");
    assert.deepEqual(calls, [{ kind, name: "WHO", peer: b.address }]);
  }, DUPLEX);

  simulated(`a ${kind} that an open interceptor refuses or delays is never dialled`, async (c) => {
    const [a, b] = await c.pair();
    const error = new Error("no token");
    const remove = a.intercept({ open: () => Promise.reject(error) });
    await assert.rejects(ask(a, b.address), (thrown) => thrown === error);
    remove();
    a.intercept({ open: () => c.sleep(1000) });
    const controller = new AbortController();
    c.sleep(100).then(() => controller.abort({ reason: "MINE" }));
    const began = c.now;
    assert.equal(await outcome(ask(a, b.address, { signal: controller.signal })), "MINE");
    assert.equal(c.now - began, 100);
    await c.sleep(901);
    assert.equal(c.network.connections.length, 0);
  }, { duplex: true, delayMs: 10 });

  simulated(
    `an open interceptor that declines a handler's ${kind} does not decline for it`,
    async (c) => {
      const [a, b] = await c.pair();
      b.intercept({
        open() {
          throw RequestFailure.declined(RequestFailureReason.OVERLOADED, "no", { code: "OPEN" });
        },
      });
      b.handle(Work, () => ask(b, a.address).then(() => ONE));
      assert.equal((await failure(a.request(Work, ONE, b.address), "UNKNOWN")).mayHaveRun, true);
      await assert.rejects(ask(b, a.address), {
        reason: "OVERLOADED",
        code: "OPEN",
        mayHaveRun: false,
      });
    },
    DUPLEX,
  );

  simulated(
    `with a parent, a handler's ${kind} opens and runs during a graceful shutdown`,
    async (c) => {
      const [client, node, upstream] = [c.client(), await c.node(), await c.node()];
      serveWho(upstream, 500);
      const ends: string[] = [];
      const visit = async (parent: OpenStreamOptions["parent"]) => {
        const before = outcome(ask(node, upstream.address, { parent }));
        await c.sleep(200);
        ends.push(await outcome(ask(node, upstream.address)));
        ends.push(await outcome(ask(node, upstream.address, { parent })), await before);
      };
      node.handle(Work, (_, context) => visit(context).then(() => ONE));
      node.handleFeed(Count, (_, context) => visit(context).then(() => count(0)), { drain: true });
      const calls = [
        client.request(Work, ONE, node.address),
        story(client.subscribe(Count, 0, node.address)),
      ];
      await c.sleep(100);
      await node.shutdown();
      assert.deepEqual(await Promise.all(calls), [ONE, ["OK"]]);
      assert.deepEqual(ends, ["CLOSED", "CLOSED", "OK", "OK", "OK", "OK"]);
      await failure(ask(node, upstream.address, { parent: { header: () => "" } }), "CLOSED");
      await assert.rejects(
        ask(client, upstream.address, { parent: {} as never }),
        /a handler's context/,
      );
    },
    DUPLEX,
  );

  live(`the handler and the interceptors of a ${kind} get the caller's certificate`, async (c) => {
    const authority = new Identity("authority");
    const node = await c.node({ tls: authority.issue() });
    serveWho(node);
    const seen: unknown[] = [];
    node.intercept({
      stream: ({ certificate }, next) => (seen.push(certificate?.commonName), next()),
    });
    for (const name of ["ann", "bob"]) {
      assert.equal(
        await ask(c.client({ tls: authority.issue(name) }), node.address),
        `undefined ${name}`,
      );
    }
    assert.deepEqual(seen, ["ann", "bob"]);
  });
}

simulated("a shutdown does not wait for a subscription whose parent has ended", async (cluster) => {
  const [a, b] = await cluster.pair();
  serveWatch(a);
  let told: Promise<unknown> | undefined;
  b.handle(Work, (_, parent) => (told = story(b.subscribe(Count, 0, a.address, { parent })), ONE));
  await a.request(Work, ONE, b.address);
  const began = await cluster.sleep(100).then(() => cluster.now);
  await b.shutdown();
  assert(cluster.now - began < 100);
  assert.deepEqual(await told, [0, "CLOSED"]);
});

for (const source of ["service", "group"]) {
  live(
    `a Node stream that is destroyed releases the quiet feed of a ${source}`,
    async (cluster) => {
      const [client, node] = [cluster.client(), await cluster.node()];
      const watch = serveWatch(node);
      using group = new PeerGroup(client, [node.address]);
      const items = source === "group"
        ? group.subscribe(Count, 0)
        : client.subscribe(Count, 0, node.address);
      const browser: Writable = new Writable({
        objectMode: true,
        write: () => setImmediate(() => browser.destroy()),
      });
      await assert.rejects(pipeline(Readable.from(items), browser), /Premature close/);
      const [signal] = watch.signals;
      if (!signal.aborted) {
        await new Promise((resolve) => signal.addEventListener("abort", resolve));
      }
      assert.equal(client.metrics().openFeeds, 0);
    },
  );
}

live(
  "a quiet Node stream that a handler returns is destroyed when its subscriber leaves",
  async (c) => {
    const [client, node] = [c.client(), await c.node()];
    const source = new Readable({ objectMode: true, read() {} });
    node.handleFeed(Count, () => source);
    source.push(1);
    const closed = new Promise((resolve) => source.on("close", resolve));
    for await (const _ of client.subscribe(Count, 0, node.address)) break;
    await closed;
    await node.shutdown();
    assert.deepEqual(node.seen.handlerError, []);
  },
);

live(
  "a quiet feed keeps its client's process alive, and the idle connection does not",
  async (c) => {
    const node = await c.node();
    node.handleFeed(defineFeed({ name: "LINES", request: none, item: text }), async function* () {
      yield "first";
      yield await node.sleep(300).then(() => "last");
    });
    await using client = Child.deno("tests/streams/subscriber_process.ts", [node.address]);
    assert.deepEqual([await client.line(), await client.line()], ["first", "last"]);
    assert.equal((await client.process.status).code, 0);
  },
);
