import assert from "node:assert/strict";
import { Message, type MessagingOptions, type Socket } from "../../mod.ts";
import {
  budgets,
  Echo,
  KiB,
  never,
  Note,
  ONE,
  outcome,
  simulated,
  sum,
  type TestNode,
  times,
  Urgent,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

/** A node whose dialled sockets pass through `wrap`. */
function behind(
  cluster: VirtualCluster,
  wrap: (socket: Socket) => Socket,
  options: MessagingOptions = {},
) {
  const host = cluster.place();
  const connect: typeof host.transport.connect = (...args) =>
    host.transport.connect(...args).then(wrap);
  return cluster.node({ ...host, transport: { ...host.transport, connect }, ...options });
}

/** A firewall that silently drops all traffic on a socket once it has been idle for `forgetsMs`. */
function firewall(cluster: VirtualCluster, forgetsMs: number) {
  return (socket: Socket): Socket => {
    let passedAt = cluster.now;
    const passes = () => cluster.now - passedAt < forgetsMs && (passedAt = cluster.now, true);
    return {
      ...socket,
      write: (bytes) => passes() ? socket.write(bytes) : Promise.resolve(bytes.length),
      read: (buffer) => socket.read(buffer).then((count) => passes() ? count : never()),
    };
  };
}

/** The outcomes of a request on each of the three connections. */
function askOnEach(from: TestNode, to: TestNode): Promise<string[]> {
  const options = { timeoutMs: 500 };
  return Promise.all([
    from.request(Urgent, "", to.address, options),
    from.request(Echo, ONE, to.address, options),
    from.request(Echo, new Uint8Array(100 * KiB), to.address, options),
  ].map(outcome));
}

const ALL_OK = ["OK", "OK", "OK"];

function assertKept(...nodes: TestNode[]) {
  for (const { seen } of nodes) {
    assert.deepEqual([...seen.disconnect, ...seen.peerDown, ...seen.refused], []);
  }
}

for (
  const [name, first, second, forgetsMs] of [
    ["with duplex", true, true, 11_000],
    ["without duplex", false, false, 61_000],
    ["when one end has no duplex", true, false, 61_000],
  ] as const
) {
  simulated(`a firewall forgets no idle connection, ${name}`, async (cluster) => {
    const a = await behind(cluster, firewall(cluster, forgetsMs), { duplex: first });
    const b = await behind(cluster, firewall(cluster, forgetsMs), { duplex: second });
    for (const quietMs of [0, 45_000, 70_000, 300_000, 590_000, 700_000, 3_600_000]) {
      await cluster.sleep(quietMs);
      assert.deepEqual(await askOnEach(a, b), ALL_OK, `after ${quietMs} ms`);
      assert.deepEqual(await askOnEach(b, a), ALL_OK, `after ${quietMs} ms`);
    }
  }, { duplex: true });
}

simulated("a firewall does not forget the way back for a slow reply", async (cluster) => {
  const a = await behind(cluster, firewall(cluster, 61_000));
  const b = await behind(cluster, firewall(cluster, 61_000));
  b.handle(Work, (payload) => cluster.sleep(400_000).then(() => payload));
  await askOnEach(a, b);
  assert.deepEqual(await a.request(Work, ONE, b.address, { timeoutMs: 401_000 }), ONE);
});

simulated("both ends give up a connection that was forgotten all the same", async (cluster) => {
  const [a, b] = await cluster.pair();
  await askOnEach(a, b);
  const forgotten = cluster.network.connections;
  for (const connection of forgotten) connection.stalled = true;
  await cluster.sleep(13_000);
  assert.deepEqual(await askOnEach(a, b), ALL_OK);
  await cluster.sleep(20_000);
  assert.equal(b.seen.disconnect.length, forgotten.length);
  assert.deepEqual([...a.seen.peerDown, ...b.seen.peerDown], []);
  cluster.network.heal();
}, { duplex: true });

simulated("an idle connection carries one small exchange in each period", async (cluster) => {
  let [writes, reads]: number[][] = [[], []];
  const counted = (socket: Socket): Socket => ({
    ...socket,
    write: (bytes) => (writes.push(bytes.length), socket.write(bytes)),
    read: (buffer) => socket.read(buffer).then((count) => (reads.push(count ?? 0), count)),
  });
  const hub = await behind(cluster, counted);
  for (let i = 0; i < 10; i++) await hub.request(Echo, ONE, (await cluster.node()).address);
  await cluster.sleep(65_000);
  [writes, reads] = [[], []];
  await cluster.sleep(300_000);
  // Without duplex it is a probe of its own and an answer to the peer's, in every 30 s.
  const most = 10 * (cluster.duplex ? 30 : 20);
  assert(writes.length <= most && writes.length >= 0.9 * most, `${writes.length} writes`);
  assert.equal(reads.length, cluster.duplex ? writes.length : 0);
  assert(Math.max(...writes, ...reads) <= 64, `${sum(writes)} and ${sum(reads)} bytes`);
});

for (const pauseMs of [1500, 4000, 9000]) {
  simulated(`a peer that is paused for ${pauseMs} ms loses nothing`, async (cluster) => {
    const [a, b] = [await cluster.node(), await cluster.mortal()];
    const order: number[] = [];
    b.handle(Work, (payload) => (order.push(payload[0]), payload));
    await askOnEach(a, b);
    const outcomes = times(120, async (i) => {
      await cluster.sleep(100 * i);
      if (i === 5) b.freeze(pauseMs);
      return await outcome(a.request(Work, Uint8Array.of(i), b.address, { timeoutMs: 20_000 }));
    });
    assert.deepEqual(await Promise.all(outcomes), times(120, () => "OK"));
    assert.deepEqual(order, times(120, (i) => i));
    await cluster.sleep(20_000);
    assertKept(a, b);
  });
}

simulated("a caller that is paused past its deadlines takes the replies that came", async (c) => {
  const [a, b] = [await c.mortal(), await c.node()];
  b.handle(Work, (payload) => c.sleep(100).then(() => payload));
  await askOnEach(a, b);
  const outcomes = times(20, () => outcome(a.request(Work, ONE, b.address, { timeoutMs: 500 })));
  await c.sleep(50);
  a.freeze(8000);
  assert.deepEqual(await Promise.all(outcomes), times(20, () => "OK"));
  await c.sleep(20_000);
  assertKept(a, b);
});

for (const size of [10 * KiB, 100 * KiB]) {
  simulated(`a peer that pushes back on ${size} B messages loses none of them`, async (cluster) => {
    const a = await cluster.node();
    const b = await cluster.node({ limits: { inbound: budgets(128 * KiB, 128 * KiB) } });
    const count = 2000 * KiB / size;
    const order: number[] = [];
    const released = cluster.sleep(60_000);
    b.handle(Work, ([i]) => (order.push(i), released.then(() => ONE)));
    const outcomes = times(count, (i) => {
      const payload = new Uint8Array(size).fill(i);
      return outcome(a.request(Work, payload, b.address, { timeoutMs: 100_000 }));
    });
    await cluster.sleep(50_000);
    assert(order.length < count / 2, "it did not push back");
    assert.deepEqual(await Promise.all(outcomes), times(count, () => "OK"));
    assert.deepEqual(order, times(count, (i) => i));
    assertKept(a, b);
  });
}

simulated("nothing is lost when a peer whose name has another address is paused", async (c) => {
  const [a, b, spare] = [await c.node(), await c.mortal(), await c.node()];
  c.network.setName("db", ...[b, spare].map(({ address }) => address.split(":")[0]));
  let notes = 0;
  for (const node of [b, spare]) node.handle(Note, () => void notes++);
  await a.request(Echo, ONE, "db:7000");
  b.freeze(3000);
  for (let i = 0; i < 40; i++, await c.sleep(100)) a.send(Message.out(Note, ONE), "db:7000");
  assert.equal(notes, 40);
}, { duplex: true });

for (const cutMs of [1000, 3000, 8000, 16_000, 30_000, 300_000]) {
  simulated(`a cut of ${cutMs} ms is over within 2 s, though TCP does not resume`, async (c) => {
    const [a, b] = await c.pair();
    await askOnEach(a, b);
    for (const connection of c.network.connections) connection.stalled = true;
    const stalled = c.network.connections;
    c.network.partition(a.address, b.address);
    const ask = () => outcome(a.request(Echo, ONE, b.address, { timeoutMs: 200 }));
    for (const end = c.now + cutMs; c.now < end;) assert.equal(await ask(), "TIMEOUT");
    c.network.heal();
    for (const connection of stalled) connection.stalled = true;
    const healedAt = c.now;
    while (await ask() !== "OK") assert(c.now - healedAt < 2000, "there is no answer yet");
    c.network.heal();
  }, { duplex: true });
}

simulated("a cut is over within 2 s, though TCP resumes only toward the caller", async (c) => {
  // After a real cut, only an end that has unacknowledged bytes is backing off.
  const cutOff = new Set<Socket>();
  const sockets: Socket[] = [];
  const a = await behind(c, (socket) => {
    sockets.push(socket);
    return {
      ...socket,
      write: (bytes) => cutOff.has(socket) ? Promise.resolve(bytes.length) : socket.write(bytes),
    };
  });
  const b = await c.node();
  const ask = () => outcome(a.request(Echo, ONE, b.address, { timeoutMs: 200 }));
  assert.equal(await ask(), "OK");
  await c.sleep(100);
  for (const socket of sockets) cutOff.add(socket);
  c.network.partition(a.address, b.address);
  for (let i = 0; i < 40; i++) assert.equal(await ask(), "TIMEOUT");
  c.network.heal();
  const healedAt = c.now;
  while (await ask() !== "OK") assert(c.now - healedAt < 2000, "there is no answer yet");
}, { duplex: true });
