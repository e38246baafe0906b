// A request does not wait for its deadline once its link or its process is known to be gone.

import assert from "node:assert/strict";
import { type Socket, splitEndpoint, type Transport } from "../../mod.ts";
import { systemError } from "../../lib/base/errors.ts";
import {
  Echo,
  failure,
  KiB,
  never,
  ONE,
  simulated,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const duplex = true;
const LARGE_REPLY = new Uint8Array(100 * KiB);
const patient = { timeoutMs: 60_000 };

/** A client whose small and large connections, in that order, have been idle for a while. */
async function idlePair(cluster: VirtualCluster) {
  const [a, b] = [cluster.client(), await cluster.node()];
  b.handle(Work, () => LARGE_REPLY);
  await a.request(Work, ONE, b.address);
  await cluster.sleep(3000);
  const [small, large] = cluster.network.connections;
  return { a, b, small, large };
}

for (const afterMs of [1550, 1700, 1800, 2000, 3000, 8000]) {
  simulated(`a large reply avoids a forgotten link ${afterMs} ms after the cut`, async (c) => {
    const { a, b, small, large } = await idlePair(c);
    small.stalled = large.stalled = true;
    const began = c.now;
    const swallowed = failure(a.request(Echo, ONE, b.address, patient), "CLOSED")
      .then(({ mayHaveRun }) => assert(!mayHaveRun && c.now - began < 6000));
    await c.sleep(afterMs);
    assert.deepEqual(await a.request(Work, ONE, b.address), LARGE_REPLY);
    await swallowed;
    c.network.heal();
  }, { duplex });
}

simulated("a reply that is written into the one forgotten link fails its request", async (c) => {
  const { a, b, large } = await idlePair(c);
  large.stalled = true;
  const began = c.now;
  await failure(a.request(Work, ONE, b.address, patient), "CLOSED", /reply was lost/);
  assert(c.now - began < 6000);
  assert.deepEqual(await a.request(Work, ONE, b.address), LARGE_REPLY);
  c.network.heal();
}, { duplex });

simulated("a replaced link that recovers soon still delivers", async (cluster) => {
  const { a, b, small } = await idlePair(cluster);
  small.stalled = true;
  cluster.sleep(3500).then(() => cluster.network.heal());
  assert.deepEqual(await a.request(Echo, ONE, b.address), ONE);
}, { duplex });

simulated("a link that only the caller has seen break is given no more replies", async (c) => {
  const host = c.place();
  const breaks: (() => void)[] = [];
  const sockets: Socket[] = [];
  const connect: Transport["connect"] = async (...args) => {
    const socket = await host.transport.connect(...args);
    const broken = Promise.withResolvers<never>();
    const index = sockets.push(socket) - 1;
    breaks.push(() => broken.reject(systemError("ECONNRESET", "reset")));
    const read: Socket["read"] = (buffer) => Promise.race([socket.read(buffer), broken.promise]);
    return { ...socket, read, close: () => index === 1 || socket.close() };
  };
  const a = c.client({ ...host, transport: { ...host.transport, connect } });
  const b = await c.node();
  b.handle(Work, () => LARGE_REPLY);
  await a.request(Work, ONE, b.address);
  await c.sleep(100);
  breaks[1]();
  await c.sleep(100);
  assert.deepEqual(await a.request(Work, ONE, b.address), LARGE_REPLY);
  sockets[1].close();
}, { duplex });

for (const [before, lost] of [[0, 768], [0, 2000], [5000, 6000]]) {
  simulated(`${lost} replies lost together, after ${before}, all fail at once`, async (cluster) => {
    cluster.network.faults.delayMs = 10;
    const [a, b] = [cluster.client(), await cluster.node()];
    await Promise.all(times(before + 1, () => a.request(Echo, ONE, b.address)));
    const requests = times(lost, () => failure(a.request(Echo, ONE, b.address), "CLOSED"));
    await cluster.sleep(15);
    const began = cluster.now;
    cluster.network.connections[0].reset();
    const errors = await Promise.all(requests);
    assert(errors.filter(({ mayHaveRun }) => mayHaveRun).length >= Math.min(lost, 2000));
    assert(cluster.now - began < 1000);
  }, { duplex });
}

/** Listens at a node's address, and hangs up on every dial, as a proxy with no backend does. */
async function hangUpAt(cluster: VirtualCluster, host: number, address: string) {
  const listener = await cluster.host(host).transport.listen(splitEndpoint(address));
  cluster.defer(() => listener.close());
  (async () => {
    while (true) (await listener.accept()).close();
  })().catch(() => {});
}

simulated("requests in flight fail once the address only hangs up", async (cluster) => {
  const [a, b] = [cluster.client(), await cluster.mortal()];
  b.handle(Work, never);
  const request = failure(a.request(Work, ONE, b.address, patient), "CLOSED", /only to close/);
  await cluster.sleep(500);
  const killed = b.kill();
  await hangUpAt(cluster, 2, b.address);
  const began = cluster.now;
  assert.equal((await request).mayHaveRun, true);
  assert(cluster.now - began < 4000);
  await killed;
}, { duplex });

simulated("hang-ups do not add up if the process has answered between them", async (cluster) => {
  const host = cluster.place();
  let hangsUp = false;
  const connect: Transport["connect"] = (...args) =>
    hangsUp ? Promise.reject(systemError("ECONNRESET", "reset")) : host.transport.connect(...args);
  const a = cluster.client({ ...host, transport: { ...host.transport, connect } });
  const b = await cluster.mortal();
  await a.request(Echo, ONE, b.address);
  hangsUp = true;
  for (let pause = 0; pause < 8; pause++) {
    b.freeze(2600);
    await a.request(Echo, ONE, b.address);
    await cluster.sleep(20_000);
  }
}, { duplex });

/** How a request ends whose link is reset, if dials then fail with `error` for `forMs`. */
async function requestWhileDialsFail(cluster: VirtualCluster, error: Error, forMs: number) {
  const host = cluster.place();
  let failUntil = 0;
  const connect: Transport["connect"] = (...args) =>
    cluster.now < failUntil ? Promise.reject(error) : host.transport.connect(...args);
  const a = cluster.client({ ...host, transport: { ...host.transport, connect } });
  const b = await cluster.node();
  b.handle(Work, (payload) => cluster.sleep(1000).then(() => payload));
  const request = a.request(Work, ONE, b.address, patient);
  await cluster.sleep(100);
  failUntil = cluster.now + forMs;
  for (const connection of cluster.network.connections) connection.reset();
  return request.then(() => "OK", ({ reason }) => reason);
}

const DIAL_ERRORS: [what: string, error: Error, forMs: number, outcome: string][] = [
  ["a brief run of resets", systemError("ECONNRESET", "reset"), 1000, "OK"],
  ["a long run of resets", systemError("ECONNRESET", "reset"), 8000, "CLOSED"],
  ["a long time with no route", systemError("EHOSTUNREACH", "no route"), 8000, "OK"],
  ["a refusal in any words", systemError("ECONNREFUSED", "TLS port fermé"), 1000, "CLOSED"],
  ["an error that only says refused", new Error("the tunnel refused us"), 1000, "OK"],
];

for (const [what, error, forMs, outcome] of DIAL_ERRORS) {
  simulated(`a request in flight is ${outcome} after ${what}`, async (cluster) => {
    assert.equal(await requestWhileDialsFail(cluster, error, forMs), outcome);
  }, { duplex });
}
