// Tests each pair of these events happening together: the peer announces its shutdown, a link goes
// silent, `interruptOutbound` is called, and the caller closes.

import assert from "node:assert/strict";
import type { Transport } from "../../mod.ts";
import { systemError } from "../../lib/base/errors.ts";
import {
  budgets,
  Echo,
  failure,
  KiB,
  MiB,
  Note,
  ONE,
  outcome,
  simulated,
  type TestNode,
  Urgent,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const duplex = true;

/** Sets up a caller with one request running on a peer, whose handler takes `workMs`. */
async function working(cluster: VirtualCluster, workMs: number) {
  const [a, b] = [await cluster.node(), await cluster.mortal()];
  b.handle(Work, (payload) => cluster.sleep(workMs).then(() => payload));
  const taken = outcome(a.request(Work, ONE, b.address, { timeoutMs: 30_000 }));
  await cluster.sleep(50);
  return { a, b, taken };
}

const history = (node: TestNode) => node.reachability.map((event) => event.split(" ")[1]);

simulated("an interrupt gives up a dial that hangs, and dials again at once", async (cluster) => {
  const [a, b] = await cluster.pair();
  cluster.network.partition(a.address, b.address);
  const request = a.request(Echo, ONE, b.address);
  await cluster.sleep(10);
  cluster.network.heal();
  a.interruptOutbound(b.address);
  await request;
  assert(cluster.now < 50);
  await cluster.sleep(1000);
  assert.equal(a.out.successfulConnectionAttempts, 1);
});

simulated("a link that recovers after a goodbye takes no requests", async (cluster) => {
  const { a, b, taken } = await working(cluster, 6000);
  const stopped = b.shutdown({ timeoutMs: 10_000 });
  await cluster.sleep(50);
  await b.freeze(4000);
  await cluster.sleep(100);
  const waiting = a.request(Echo, ONE, b.address);
  await failure(a.request(Echo, ONE, b.address, { failFast: true }), "NODE_DOWN");
  assert.equal(await taken, "OK");
  await stopped;
  await cluster.node(cluster.host(2));
  assert.deepEqual([await waiting, history(a)], [ONE, ["up", "left", "up"]]);
}, { duplex });

simulated(
  "an interrupt after a goodbye loses no reply, and sends nothing there",
  async (cluster) => {
    const { a, b, taken } = await working(cluster, 1000);
    const stopped = b.shutdown();
    await cluster.sleep(50);
    const waiting = a.request(Echo, ONE, b.address);
    a.interruptOutbound(b.address);
    assert.equal(await taken, "OK");
    await stopped;
    await cluster.node(cluster.host(2));
    assert.deepEqual(await waiting, ONE);
  },
  { duplex },
);

for (const how of ["closeOutbound", "shutdown"] as const) {
  simulated(`${how} does not wait for the next process of a peer that is leaving`, async (c) => {
    const { a, b, taken } = await working(c, 1000);
    const stopped = b.shutdown();
    await c.sleep(50);
    const waiting = failure(a.request(Echo, ONE, b.address), "CLOSED", /shutting down/);
    const closed = how === "shutdown" ? a.shutdown() : a.closeOutbound(b.address);
    assert.equal((await waiting).mayHaveRun, false);
    assert(c.now < 150);
    assert.equal(await taken, "OK");
    await Promise.all([closed, stopped]);
  }, { duplex });
}

simulated(
  "a goodbye on a link that is ending turns away what it had not taken",
  async (cluster) => {
    const a = await cluster.node();
    const b = await cluster.node({ limits: { inbound: budgets(64 * KiB, 0) } });
    b.handle(Work, () => cluster.sleep(1000).then(() => ONE));
    const ask = () => a.request(Work, new Uint8Array(40 * KiB), b.address);
    const [first, second, third] = [ask(), ask(), ask()];
    await cluster.sleep(50);
    a.interruptOutbound(b.address);
    const stopped = b.shutdown();
    assert.equal((await failure(third, "CLOSED")).mayHaveRun, false);
    assert.deepEqual(await Promise.all([first, second]), [ONE, ONE]);
    await stopped;
  },
  { duplex },
);

for (const how of ["interruptOutbound", "closeOutbound"] as const) {
  simulated(`${how} while a link is overdue loses nothing that was written`, async (cluster) => {
    const [a, b] = [await cluster.node(), await cluster.mortal()];
    let notes = 0;
    b.handle(Note, () => void notes++);
    await a.request(Echo, ONE, b.address);
    const thawed = b.freeze(3000);
    a.notify(Note, ONE, b.address);
    await cluster.sleep(2000);
    a.notify(Note, ONE, b.address);
    await a[how](b.address);
    await thawed;
    await cluster.sleep(100);
    assert.deepEqual([notes, history(a)], [2, ["up"]]);
  }, { duplex });
}

simulated(
  "a caller that has stopped reading a link does not take it for silent",
  async (cluster) => {
    const a = await cluster.node({ limits: { inbound: budgets(64 * KiB, MiB) } });
    const [slow, b] = await cluster.pair();
    const large = () => new Uint8Array(900 * KiB);
    slow.handle(Work, () => (cluster.sleep(30).then(stall), large()));
    b.handle(Work, large);
    const stall = () => cluster.network.partition(a.address, slow.address);
    const stuck = a.request(Work, ONE, slow.address, { timeoutMs: 30_000 });
    await cluster.sleep(100);
    const held = a.request(Work, new Uint8Array(100 * KiB), b.address, { timeoutMs: 30_000 });
    await cluster.sleep(8000);
    cluster.network.heal();
    await Promise.all([stuck, held]);
    assert.equal(a.metrics().inbound.find(({ peer }) => peer === b.address)!.throttledCount, 1);
    assert.deepEqual(b.seen.connect.length, 1);
  },
  { duplex, bufferBytes: 16 * KiB },
);

simulated(
  "a refused dial fails no request of a process that answers on another link",
  async (c) => {
    const host = c.place();
    let refuses = false;
    const connect: Transport["connect"] = (...args) =>
      refuses
        ? Promise.reject(systemError("ECONNREFUSED", "connection refused"))
        : host.transport.connect(...args);
    const a = c.client({ ...host, transport: { ...host.transport, connect } });
    const b = await c.node();
    b.handle(Work, (payload) => c.sleep(500).then(() => payload));
    const request = a.request(Work, ONE, b.address);
    await c.sleep(50);
    await a.request(Urgent, "", b.address);
    refuses = true;
    c.network.connections[0].reset();
    assert.deepEqual(await request, ONE);
  },
  { duplex },
);

simulated(
  "a cancel does not reach the request of another process at its address",
  async (cluster) => {
    const server = await cluster.node();
    const signals: AbortSignal[] = [];
    const ids = new Set();
    server.handle(Work, (payload, { signal, message }) => {
      signals.push(signal);
      ids.add(message.id);
      return cluster.sleep(500).then(() => payload);
    });
    // The two services generate the same message ids, and differ only in their incarnations.
    const twin = (first: number, draws = 0) =>
      cluster.node({
        broadcastAddress: "127.0.1.2:7000",
        random: () => draws++ === 1 ? first : 0.5,
      });
    const [first, second] = [await twin(0.25), await twin(0.75)];
    const controller = new AbortController();
    const aborted = assert.rejects(
      first.request(Work, ONE, server.address, { signal: controller.signal }),
    );
    await cluster.sleep(50);
    const other = second.request(Work, ONE, server.address, { timeoutMs: 1000 });
    await cluster.sleep(50);
    controller.abort();
    assert.deepEqual([await other, await aborted, ids.size, signals[1].aborted], [
      ONE,
      undefined,
      1,
      false,
    ]);
  },
  { duplex },
);

simulated("the goodbye of a process that has been replaced changes nothing", async (cluster) => {
  const [watcher, old] = await cluster.pair();
  await old.request(Echo, ONE, watcher.address);
  cluster.network.partition(watcher.address, old.address);
  const next = await cluster.node({ broadcastAddress: old.address });
  await next.request(Echo, ONE, watcher.address);
  await cluster.sleep(1100);
  cluster.network.heal();
  await old.shutdown();
  await cluster.sleep(100);
  assert.deepEqual(history(watcher), ["up", "restarted", "up"]);
}, { duplex });
