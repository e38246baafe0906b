// Promises of the manual that belong to no one module.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { Link } from "../../lib/connect/link.ts";
import { ControlKind } from "../../lib/wire/control_message.ts";
import { defineFeed, defineVerb, Message, noReply, prometheusText, text } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  budgets,
  Echo,
  failure,
  KiB,
  live,
  never,
  Note,
  ONE,
  outcome,
  simulated,
  times,
  Urgent,
  Work,
} from "../support/cluster.ts";

const DOWN = "127.0.1.99:7000";
const Idle = defineFeed({ name: "IDLE", request: text, item: text });

simulated("nothing that may have left is sent again after a reset", async (cluster) => {
  const [a, b] = await cluster.pair();
  const runs: number[] = [];
  b.handle(Work, (payload) => (runs.push(payload[0]), cluster.sleep(50).then(() => payload)));
  const replies = [];
  for (let i = 0; i < 200; i++) {
    replies.push(outcome(a.request(Work, Uint8Array.of(i), b.address)));
    await cluster.sleep(7);
    if (i % 40 === 20) cluster.network.connections.forEach((connection) => connection.reset());
  }
  await Promise.all(replies);
  assert(runs.length > 100 && runs.length < 200, `${runs.length} ran`);
  assert.equal(new Set(runs).size, runs.length);
}, { delayMs: 10 });

live("a timeout on the system clock is never early", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Work, () => noReply);
  await Promise.all([1, 7, 50, 1000].flatMap((timeoutMs) =>
    times(50, async () => {
      const start = performance.now();
      await failure(a.request(Work, ONE, b.address, { timeoutMs }), "TIMEOUT");
      assert(performance.now() - start >= timeoutMs);
    })
  ));
});

simulated("a refused callback hears before sendWithCallback returns", async (cluster) => {
  const a = await cluster.node({ limits: { outbound: budgets(4 * KiB, 0) } });
  const heard: string[] = [];
  times(2, () =>
    a.sendWithCallback(Message.out(Echo, new Uint8Array(3 * KiB)), DOWN, {
      onResponse() {},
      onFailure: (_, reason) => heard.push(reason),
    }));
  assert.deepEqual(heard, ["OVERLOADED"]);
});

simulated("a graceful shutdown lets a nested request through, and no other", async (cluster) => {
  const [a, b] = await cluster.pair();
  const c = await cluster.node();
  b.handle(Work, async (payload, parent) => {
    await cluster.sleep(200);
    await failure(b.request(Echo, payload, c.address), "CLOSED");
    return b.request(Echo, payload, c.address, { parent });
  });
  const reply = a.request(Work, ONE, b.address);
  await cluster.sleep(100);
  await b.shutdown();
  assert.deepEqual(await reply, ONE);
  await assert.rejects(b.listen(), /shut down/);
});

simulated("a peer that uses up the shared reserve leaves another its own budget", async (c) => {
  const b = await c.node({ limits: { inbound: budgets(16 * KiB, 64 * KiB) } });
  const [greedy, other] = await c.pair();
  const gate = Promise.withResolvers<void>();
  b.handle(Note, () => gate.promise);
  times(100, () => greedy.send(Message.out(Note, new Uint8Array(4 * KiB)), b.address));
  await c.sleep(100);
  assert(b.in.throttledCount > 0 && b.in.usingBytes <= 80 * KiB);
  await other.request(Echo, new Uint8Array(15 * KiB), b.address, { timeoutMs: 100 });
  gate.resolve();
});

simulated("labels never hold a peer's text, and unknown verbs share one series", async (c) => {
  const [a, b] = await c.pair();
  for (let i = 0; i < 20; i++) {
    const verb = defineVerb({ id: 2000 + i, name: `THEIRS${i}`, request: text, response: text });
    const headers = { THEIRS: "THEIRS" };
    await failure(a.request(verb, "THEIRS", b.address, { headers }), "UNKNOWN_VERB");
  }
  await failure(a.openStream("THEIRS", b.address), "UNKNOWN_VERB");
  assert.deepEqual(b.metrics().droppedByVerb, { UNKNOWN: 20 });
  assert.doesNotMatch(prometheusText(b.metrics()), /THEIRS/);
});

live("after a reload that throws, the old credentials are in force", async (cluster) => {
  const ca = new Identity("cluster CA");
  const [a, b] = await cluster.pair({ tls: ca.issue() });
  const stranger = new Identity("another CA").issue();
  for (const node of [a, b]) {
    assert.throws(() => node.reloadSslCertificates({ cert: stranger.cert, ca: stranger.ca }));
  }
  assert.equal(await a.request(Urgent, "hi", b.address), "hi");
});

simulated("a handler that never settles holds up no other verb", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Work, never);
  const stuck = times(100, () => outcome(a.request(Work, ONE, b.address)));
  assert.deepEqual(await a.request(Echo, ONE, b.address, { timeoutMs: 100 }), ONE);
  assert.deepEqual(await Promise.all(stuck), times(100, () => "TIMEOUT"));
  await b.shutdown({ graceful: false });
});

simulated("giving up through node:events is no handlerError, for a verb or a feed", async (c) => {
  const [a, b] = await c.pair();
  const errors: unknown[] = [];
  b.on("handlerError", ({ error }) => errors.push(error));
  let gaveUp = 0;
  const wait = (signal: AbortSignal) =>
    once(new EventEmitter(), "never", { signal }).finally(() => gaveUp++);

  b.handle(Work, (payload, { signal }) => wait(signal).then(() => payload));
  b.handleFeed(Idle, async function* (_, { signal }) {
    yield String(await wait(signal));
  });
  const caller = new AbortController();
  const { signal } = caller;
  const calls = Promise.allSettled([
    a.request(Work, ONE, b.address, { signal }),
    a.subscribe(Idle, "", b.address, { signal }).next(),
  ]);
  await c.sleep(100).then(() => caller.abort());
  await Promise.all([calls, c.sleep(100)]);
  assert.deepEqual([gaveUp, errors], [2, []]);
}, { duplex: true });

simulated("a lagging link is reported at most every 25 ms", async (c) => {
  const [a, b] = await c.pair();
  b.handle(Note, () => {});
  await a.request(Echo, ONE, b.address);
  c.network.faults.bytesPerSecond = 2000 * KiB;
  const reports: number[] = [];
  const { sendControl } = Link.prototype;
  Link.prototype.sendControl = function (message) {
    if (message.kind === ControlKind.LAG && message.report !== undefined) reports.push(c.now);
    return sendControl.call(this, message);
  };
  try {
    for (let i = 0; i < 200; i++, await c.sleep(1)) {
      a.notify(Note, new Uint8Array(4 * KiB), b.address, { timeoutMs: 1000 });
    }
    await c.sleep(1000);
  } finally {
    Link.prototype.sendControl = sendControl;
  }
  assert(reports.length > 3, `${reports}`);
  assert(reports.slice(1).every((at, i) => at - reports[i] >= 25), `${reports}`);
}, { duplex: true });

simulated("a stream or a feed never waits for a peer that is down", async (c) => {
  const a = await c.node();
  const start = c.now;
  await failure(a.openStream("idle", DOWN), "CLOSED");
  await failure(a.subscribe(Idle, "", DOWN).next(), "CLOSED");
  assert(c.now - start < 100);
});
