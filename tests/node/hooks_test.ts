import assert from "node:assert/strict";
import {
  defineVerb,
  Message,
  noReply,
  RequestFailure,
  RequestFailureReason,
  text,
} from "../../mod.ts";
import { Echo, failure, Note, ONE, simulated, times, Urgent, Work } from "../support/cluster.ts";

const DOWN = "127.0.1.99:7000";

simulated("the sinks see each message, and drop silently", async (cluster) => {
  const [a, b] = await cluster.pair();
  for (
    const [node, sink] of [[a, a.outboundSink], [b, b.inboundSink], [b, b.outboundSink], [
      a,
      a.inboundSink,
    ]] as const
  ) {
    const peers = new Set();
    const remove = sink.add((message, peer) => (peers.add(peer), message.payload !== "drop"));
    await a.request(Urgent, "keep", b.address);
    await failure(a.request(Urgent, "drop", b.address), "TIMEOUT");
    remove();
    await a.request(Urgent, "drop", b.address);
    assert.deepEqual([...peers], [(node === a ? b : a).address]);
  }
  assert.deepEqual([a.dropped("FILTERED"), b.dropped("FILTERED")], [2, 2]);
});

simulated(
  "latency subscribers hear each reply, and listeners that throw harm nothing",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    a.on("connect", () => assert.fail());
    a.on("handlerError", () => Promise.reject(new Error()));
    await a.request(Echo, ONE, b.address);
    const heard: unknown[] = [];
    a.latencySubscribers.add(() => assert.fail());
    a.latencySubscribers.add((...args) => heard.push(args));
    await a.request(Echo, ONE, b.address);
    assert.deepEqual(heard, [[b.address, 20]]);
    assert.equal(a.seen.handlerError.length, a.seen.connect.length + 1);
  },
  { delayMs: 10 },
);

simulated("a lost write is hinted, and a rejected one is not", async (cluster) => {
  const hints: unknown[] = [];
  const a = await cluster.node({
    onHint: (message, to, reason) => hints.push([message.payload, to, reason]),
  });
  const [good, bad] = await cluster.pair();
  good.handle(Work, (payload) => payload);
  bad.handle(Work, () => assert.fail());
  const heard: string[] = [];
  const handler = {
    onResponse: ({ from }: Message) => heard.push(`${from} OK`),
    onFailure: (from: string, reason: string) => heard.push(`${from} ${reason}`),
  };
  const write = Message.out(Work, ONE);
  for (const to of [good.address, bad.address, DOWN]) {
    a.sendWriteWithCallback(write, to, handler, true);
  }
  a.sendWriteWithCallback(write, "127.0.1.98:7000", handler, false);
  await cluster.sleep(11_000);
  assert.deepEqual(heard.sort(), [
    `${good.address} OK`,
    `${bad.address} UNKNOWN`,
    "127.0.1.98:7000 TIMEOUT",
    `${DOWN} TIMEOUT`,
  ]);
  assert.deepEqual(hints, [[ONE, DOWN, "TIMEOUT"]]);
});

simulated(
  "a forwarded write runs on each target, which answers the first sender",
  async (cluster) => {
    const [a, relay] = await cluster.pair();
    const targets = await cluster.pair();
    for (const node of [relay, ...targets]) node.handle(Work, (payload) => payload);
    const heard: string[] = [];
    const forwardTo = [{ address: targets[0].address }, { address: targets[1].address, id: 77 }, {
      address: DOWN,
    }];
    a.sendWriteWithCallback(Message.out(Work, ONE, { params: { forwardTo } }), relay.address, {
      onResponse: ({ from }) => heard.push(from!),
      onFailure: (from, reason) => heard.push(`${from} ${reason}`),
    }, false);
    await cluster.sleep(11_000);
    assert.deepEqual(heard, [
      relay.address,
      ...targets.map(({ address }) => address),
      `${DOWN} TIMEOUT`,
    ]);
    assert.deepEqual(targets.map((target) => [target.in.peer, target.out.peer]), [[
      relay.address,
      a.address,
    ], [relay.address, a.address]]);
  },
);

simulated("interceptors wrap both ends in order, and carry headers", async (cluster) => {
  const [a, b] = await cluster.pair();
  const Who = defineVerb({ id: 2000, name: "WHO", request: text, response: text });
  const removers = ["1", "2"].flatMap((tag) => [
    a.intercept({
      async request({ headers }, next) {
        headers.set("path", `${headers.get("path")} out${tag}`);
        return `${await next()} back${tag}`;
      },
      send: ({ headers }) => void headers.set("path", tag),
    }),
    b.intercept({ handle: async (_, next) => `${await next()} in${tag}` }),
  ]);
  b.handle(Who, (_, context) => context.header("path")!);
  const ask = () => a.request(Who, "", b.address, { headers: { path: "é" } });
  assert.equal(await ask(), "é out1 out2 in2 in1 back2 back1");
  const path = new Promise((resolve) =>
    b.handle(Note, (_, context) => resolve(context.header("path")))
  );
  a.send(Message.out(Note, ONE), b.address);
  assert.equal(await path, "2");
  for (const remove of removers) remove();
  assert.equal(await ask(), "é");
});

simulated(
  "an interceptor can refuse a call, or retry it with the payload as it was",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    let calls = 0;
    b.intercept({
      handle: (_, next) =>
        calls++ === 0
          ? Promise.reject(new RequestFailure(RequestFailureReason.OVERLOADED))
          : next(),
    });
    a.intercept({ request: (_, next) => next().catch(next) });
    const payload = Uint8Array.of(1);
    const reply = a.request(Echo, payload, b.address);
    payload[0] = 2;
    assert.deepEqual([await reply, calls], [ONE, 2]);
    b.handle(Work, () => noReply);
    const start = cluster.now;
    await failure(a.request(Work, ONE, b.address, { timeoutMs: 100 }), "TIMEOUT");
    assert.equal(cluster.now - start, 100);
  },
);

simulated(
  "a handler that answers TIMEOUT or OVERLOADED has rejected the write",
  async (cluster) => {
    const hints: unknown[] = [];
    const [a, b] = await cluster.pair({ onHint: (_, to) => hints.push(to) });
    const reasons = [RequestFailureReason.TIMEOUT, RequestFailureReason.OVERLOADED];
    b.handle(Work, ([i]) => Promise.reject(new RequestFailure(reasons[i])));
    for (const [i, reason] of reasons.entries()) {
      await assert.rejects(
        a.fanOut(Work, Uint8Array.of(i), [b.address], { allowHints: true }),
        new RegExp(reason),
      );
    }
    assert.deepEqual(hints, []);
  },
);

simulated("a failure's callback never runs in the middle of another call", async (cluster) => {
  const a = await cluster.node();
  const log: string[] = [];
  const callback = {
    onResponse() {},
    onFailure: () => log.push(`${a.out?.pendingCount ?? 0} queued`),
  };
  times(2, () => a.sendWithCallback(Message.out(Echo, ONE), DOWN, callback));
  await a.closeOutbound(DOWN, { graceful: false });
  assert.deepEqual(log, ["0 queued", "0 queued"]);
});
