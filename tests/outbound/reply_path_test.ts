import assert from "node:assert/strict";
import { ConnectionType } from "../../mod.ts";
import {
  assertBytes,
  budgets,
  Echo,
  KiB,
  MiB,
  Note,
  ONE,
  randomBytes,
  simulated,
  times,
  Work,
} from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";

const duplex = true;

simulated(
  "a node that is out of inbound permits gets its replies, small and large",
  async (cluster) => {
    const a = await cluster.node({ limits: { inbound: budgets(64 * KiB, MiB) } });
    const b = await cluster.node();
    a.handle(Note, () => cluster.sleep(5000));
    for (const size of [30 * KiB, 100 * KiB]) {
      times(50, () => b.notify(Note, new Uint8Array(size), a.address));
    }
    await cluster.sleep(100);
    assert.equal(a.in.throttledCount, 2);
    for (const size of [1, 60 * KiB, 900 * KiB]) {
      assertBytes(
        await a.request(Echo, randomBytes(size), b.address, { timeoutMs: 100 }),
        randomBytes(size),
      );
    }
  },
  { duplex },
);

simulated(
  "a node whose requests have used up its outbound budgets still answers",
  async (cluster) => {
    const a = await cluster.node({ limits: { outbound: budgets(64 * KiB, 64 * KiB) } });
    const b = await cluster.node({ limits: { inbound: budgets(64 * KiB, 0) } });
    b.handle(Note, () => cluster.sleep(5000));
    for (let i = 0; i < 3; i++) {
      while (a.notify(Note, new Uint8Array(KiB), b.address));
      await cluster.sleep(50);
    }
    while (a.notify(Note, new Uint8Array(KiB), b.address));
    assert.equal(
      (await b.request(Echo, new Uint8Array(50 * KiB), a.address, { timeoutMs: 100 })).length,
      50 * KiB,
    );
  },
  { duplex, bufferBytes: 4 * KiB },
);

for (
  const [name, connection] of [["small", ConnectionType.SMALL], [
    "large",
    ConnectionType.LARGE,
  ]] as const
) {
  simulated(
    `a small reply overtakes one of 48 MiB, when both were asked for on the ${name} connection`,
    async (cluster) => {
      const [a, b] = [cluster.client(), await cluster.node()];
      b.handle(Work, () => new Uint8Array(48 * MiB));
      const order: number[] = [];
      const ask = async (verb: typeof Echo | typeof Work) =>
        order.push((await a.request(verb, ONE, b.address, { connection })).length);
      await Promise.all([ask(Work), cluster.sleep(30).then(() => ask(Echo))]);
      assert.deepEqual(order, [1, 48 * MiB]);
    },
    { duplex },
  );
}

simulated("a small reply overtakes one just over 2 MiB, from one large connection", async (c) => {
  const [a, b] = [c.client(), await c.node()];
  const started = Promise.withResolvers<void>();
  b.handle(Work, () => (started.resolve(), new Uint8Array(2 * MiB + 1)));
  const connection = ConnectionType.LARGE;
  const long = a.request(Work, ONE, b.address, { connection });
  await started.promise;
  const short = a.request(Echo, ONE, b.address, { connection });
  assert.equal((await Promise.race([long, short])).length, 1);
  assert.equal((await long).length, 2 * MiB + 1);
}, { duplex, bufferBytes: 16 * KiB });

simulated("a reply that takes a minute to arrive outlives interruptOutbound", async (cluster) => {
  const [a, b] = [cluster.client(), await cluster.node()];
  b.handle(Work, () => new Uint8Array(8 * MiB));
  for (const interrupts of [false, true]) {
    const request = a.request(Work, ONE, b.address, { timeoutMs: 110_000 });
    await cluster.sleep(3000);
    if (interrupts) a.interruptOutbound(b.address);
    assert.equal((await request).length, 8 * MiB);
  }
}, { duplex, delayMs: 100, bufferBytes: 16 * KiB });

simulated(
  "a large reply to a small request takes a connection that the caller opens",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Work, () => randomBytes(MiB));
    assertBytes(await a.request(Work, ONE, b.address, { timeoutMs: 50 }), randomBytes(MiB));
    assert.deepEqual(
      a.seen.connect.map(({ direction, connection }) => `${direction} ${connection}`),
      ["outbound small", "outbound large"],
    );
  },
  { duplex },
);

for (const size of [1, 8 * MiB]) {
  simulated(
    `a reply of ${size} bytes outlives interruptOutbound, whenever that comes`,
    async (cluster) => {
      const [a, b] = [cluster.client(), await cluster.node()];
      b.handle(Work, () => cluster.sleep(30).then(() => new Uint8Array(size)));
      for (const afterMs of [0, 3, 15, 30, 31, 32, 40]) {
        const request = a.request(Work, ONE, b.address, { timeoutMs: 500 });
        await cluster.sleep(afterMs);
        a.interruptOutbound(b.address);
        assert.equal((await request).length, size);
      }
    },
    { duplex },
  );
}

simulated("a reply is dialled back when its caller opens no other connection", async (cluster) => {
  const host = cluster.place();
  let dials = 0;
  const connect: typeof host.transport.connect = (...args) =>
    dials++ === 0 ? host.transport.connect(...args) : Promise.reject(new Error("no route"));
  const a = await cluster.node({ ...host, transport: { ...host.transport, connect } });
  const b = await cluster.node();
  b.handle(Work, (payload) => cluster.sleep(100).then(() => payload));
  const request = a.request(Work, ONE, b.address);
  await cluster.sleep(50);
  a.interruptOutbound(b.address);
  assert.deepEqual(await request, ONE);
  assert.deepEqual(a.seen.connect.map(({ direction }) => direction), ["outbound", "inbound"]);
  await cluster.sleep(1000);
  assert.equal(cluster.network.connections.length, 0);
}, { duplex });

simulated(
  "a caller that never reads cannot make a node pass its limits, or starve others",
  async (cluster) => {
    const b = await cluster.node({ limits: { outbound: budgets(256 * KiB, MiB, 4 * MiB) } });
    b.handle(Work, ([large]) => new Uint8Array(large ? 200 * KiB : 30 * KiB));
    const socket = await new Mock(cluster).dialDuplex(b.address);
    for (let round = 0; round < 40; round++) {
      await socket.send(
        ...times(
          20,
          (i) => ({
            verb: Work.id,
            id: 1 + 20 * round + i,
            expiresIn: 2 ** 30,
            payload: Uint8Array.of(i % 2),
          }),
        ),
      );
      await cluster.sleep(100);
      assert(b.out.usingBytes <= 3 * 256 * KiB + MiB);
    }
    assert(b.out.overloadCount > 600);
    assert.equal((await cluster.client().request(Work, ONE, b.address)).length, 200 * KiB);
    socket.close();
    await cluster.sleep(10_000);
  },
  { duplex },
);

simulated(
  "a reply counts in the answerer's outbound row and the caller's inbound row",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    for (const size of [1, MiB]) await a.request(Echo, new Uint8Array(size), b.address);
    for (const [from, to] of [[a, b], [b, a]]) {
      const { inbound, outbound } = from.metrics();
      assert.deepEqual([...inbound, ...outbound].map(({ peer }) => peer), [to.address, to.address]);
      assert.deepEqual([
        from.out.sentCount,
        to.in.processedCount,
        from.out.connections.large.completed,
      ], [2, 2, 1]);
      assert.equal(from.out.sentBytes, to.in.receivedBytes);
    }
    await b.request(Echo, ONE, a.address);
    await cluster.sleep(60_000);
    assert.deepEqual([b.metrics().outbound.length, b.out.sentCount, b.in.receivedCount], [1, 3, 3]);
  },
  { duplex },
);

simulated("a reply does not take a connection whose dial is given up", async (cluster) => {
  const [client, b] = [cluster.client(), await cluster.node()];
  cluster.network.faults.delayMs = 10;
  b.handle(Work, (payload) => cluster.sleep(200).then(() => payload));
  // The second interruption falls at each step of the dial that follows the first.
  for (let afterMs = 0; afterMs < 80; afterMs += 5) {
    await client.request(Echo, ONE, b.address);
    const requests = times(
      20,
      (i) => cluster.sleep(5 * i).then(() => client.request(Work, ONE, b.address)),
    );
    await cluster.sleep(200);
    client.interruptOutbound(b.address);
    await cluster.sleep(afterMs);
    client.interruptOutbound(b.address);
    assert.deepEqual(await Promise.all(requests), times(20, () => ONE));
  }
}, { duplex });
