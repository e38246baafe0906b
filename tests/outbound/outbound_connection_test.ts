import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { ConnectionType, Message, type Socket, type Transport } from "../../mod.ts";
import {
  assertBytes,
  budgets,
  Echo,
  failure,
  KiB,
  live,
  MiB,
  Note,
  ONE,
  outcome,
  randomBytes,
  simulated,
  times,
  Urgent,
  Work,
} from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";

const SECOND = "127.0.1.2:7000";

simulated(
  "messages queued for a down peer are delivered in order when it comes up",
  async (cluster) => {
    const a = await cluster.node();
    for (let i = 0; i < 100; i++) a.send(Message.out(Note, Uint8Array.of(i)), SECOND);
    await cluster.sleep(3000);
    const b = await cluster.node();
    const seen: number[] = [];
    b.handle(Note, ([i]) => seen.push(i));
    await a.request(Echo, ONE, SECOND);
    assert.deepEqual(seen, times(100, (i) => i));
    assert.equal(a.out.successfulConnectionAttempts, 1);
  },
);

live("a peer that restarts on its port is dialled again", async (cluster) => {
  const [a, b] = await cluster.pair();
  await a.request(Echo, ONE, b.address);
  const gone = new Promise((resolve) =>
    a.on("disconnect", (event) => event.direction === "outbound" && resolve(event))
  );
  await Promise.all([gone, b.shutdown()]);
  const reply = a.request(Echo, ONE, b.address);
  await cluster.node({ port: Number(b.address.split(":")[1]) });
  assert.deepEqual(await reply, ONE);
});

simulated(
  "a handshake that gets no answer times out, its socket closes, and a retry succeeds",
  async (cluster) => {
    const a = await cluster.node({ timeouts: { handshakeMs: 500 } });
    const closedAt = Promise.withResolvers<number>();
    const mock = await new Mock(cluster).listen((socket) =>
      socket.drain().then(() => closedAt.resolve(cluster.now))
    );
    const reply = a.request(Echo, ONE, mock.address);
    assert(Math.abs(await closedAt.promise - 500) < 10);
    mock.stopListening();
    await cluster.node(cluster.host(2));
    assert.deepEqual(await reply, ONE);
    assert.match(a.seen.connectError[0].error.message, /the handshake took more than 500 ms/);
  },
);

simulated(
  "a dial that ends after its deadline has failed, and its socket is closed",
  async (cluster) => {
    const host = cluster.place();
    let delayMs = 1000;
    let made = 0;
    const connect: Transport["connect"] = async (to, _, name) => {
      await cluster.sleep(delayMs);
      return host.transport.connect(to, new AbortController().signal, name).finally(() => made++);
    };
    const a = await cluster.node({
      ...host,
      transport: { ...host.transport, connect },
      timeouts: { connectMs: 100 },
    });
    const b = await cluster.node();
    const reply = a.request(Echo, ONE, b.address);
    assert.match((await a.next("connectError")).error.message, /took more than 100 ms/);
    delayMs = 0;
    await reply;
    await cluster.sleep(2000);
    assert.equal(made, 2, "the late socket never arrived");
    assert.equal(cluster.network.connections.length, cluster.duplex ? 1 : 2);
  },
);

for (
  const [what, stalled] of [["one link", [0]], ["the link back", [1]], ["every link", [
    0,
    1,
    2,
    3,
  ]]] as const
) {
  simulated(
    `when ${what} is half-open, requests expire on time and it is replaced within 30 s`,
    async (cluster) => {
      const [a, b] = await cluster.pair();
      await a.request(Echo, ONE, b.address);
      await a.request(Urgent, "", b.address);
      await cluster.sleep(60_000);
      // With duplex there are half as many, and each is its own way back.
      for (const index of stalled) {
        cluster.network.connections[cluster.duplex ? index >> 1 : index].stalled = true;
      }
      const start = cluster.now;
      let lost = 0;
      while (await outcome(a.request(Echo, ONE, b.address, { timeoutMs: 1000 })) === "TIMEOUT") {
        assert.equal(cluster.now - start, 1000 * ++lost);
        assert(lost <= 30);
      }
      assert(lost > 0);
      cluster.network.heal();
    },
  );
}

simulated("a link that stalls in the middle of a large message is replaced", async (cluster) => {
  const [a, b] = await cluster.pair();
  await a.request(Echo, randomBytes(MiB), b.address);
  cluster.network.connections[0].stalled = true;
  const [first, second] = times(
    2,
    () => a.request(Echo, randomBytes(MiB), b.address, { timeoutMs: 30_000 }),
  );
  await failure(
    first,
    "CLOSED",
    cluster.duplex ? /does not answer/ : /gets nothing on this connection/,
  );
  assertBytes(await second, randomBytes(MiB));
  cluster.network.heal();
});

simulated("a peer that only pushes back keeps its link", async (cluster) => {
  const a = await cluster.node();
  const b = await cluster.node({ limits: { inbound: budgets(64 * KiB, 64 * KiB) } });
  const release = cluster.sleep(100_000);
  b.handle(Work, () => release.then(() => ONE));
  await Promise.all(
    times(100, () => a.request(Work, new Uint8Array(20 * KiB), b.address, { timeoutMs: 110_000 })),
  );
  assert.deepEqual(a.seen.disconnect, []);
});

for (const behaviour of ["is down", "shakes hands and hangs up"]) {
  simulated(`50 senders spread out and back off from a peer that ${behaviour}`, async (cluster) => {
    const mock = new Mock(cluster);
    if (behaviour !== "is down") {
      await mock.listen((socket) => socket.accept().then(() => socket.close()));
    }
    const dials = times(50, () => [] as number[]);
    for (const log of dials) {
      const host = cluster.place();
      let dialling = 0;
      const connect: Transport["connect"] = (...args) => {
        log.push(dialling++ === 0 ? cluster.now : NaN);
        return host.transport.connect(...args).finally(() => dialling--);
      };
      const node = await cluster.node({
        ...host,
        transport: { ...host.transport, connect },
        timeouts: { probeAfterMs: 60_000 },
      });
      for (let at = 0; at < 10_000; at += 100) {
        cluster.sleep(at).then(() => node.send(Message.out(Note, ONE), mock.address));
      }
    }
    await cluster.sleep(10_000);
    for (const log of dials) {
      assert(log.length >= 9 && log.length <= 17, `${log.length} dials`);
      assert(log.at(-1)! - log.at(-2)! >= 1000);
      assert(!log.includes(NaN), "two dials were in flight");
    }
    assert(
      new Set(dials.map((log) => Math.round(log[8] / 20))).size > 10,
      "the dials come in step",
    );
  });
}

simulated("a name is resolved again on redial, and what is queued follows it", async (cluster) => {
  const [a, old] = await cluster.pair();
  const moved = await cluster.node();
  cluster.network.setName("db", "127.0.1.2");
  await a.request(Echo, ONE, "db:7000");
  cluster.network.partition("127.0.1.1", "127.0.1.2");
  a.interruptOutbound("db:7000");
  const reply = a.request(Echo, ONE, "db:7000");
  await cluster.sleep(100);
  cluster.network.setName("db", "127.0.1.3");
  await reply;
  assert.deepEqual([old.in.processedCount, moved.in.processedCount], [1, 1]);
});

simulated(
  "maybeReconnectWithNewIp redials at once, and queued messages survive",
  async (cluster) => {
    const a = await cluster.node();
    cluster.network.partition("127.0.1.1", "127.0.1.2");
    const replies = [ONE, randomBytes(MiB)].map((payload) => a.request(Echo, payload, SECOND));
    await cluster.sleep(1000);
    await cluster.node(cluster.host(3));
    a.maybeReconnectWithNewIp(SECOND, "127.0.1.3");
    assert.deepEqual(await Promise.all(replies), [ONE, randomBytes(MiB)]);
    assert(cluster.now < 1100);
  },
);

simulated("interruptOutbound under traffic replaces sockets and loses nothing", async (cluster) => {
  const [a, b] = await cluster.pair();
  const replies = [];
  for (let i = 0; i < 40; i++) {
    replies.push(a.request(Echo, randomBytes(i % 4 ? 1000 : MiB), b.address));
    await cluster.sleep(3);
    if (i % 5 === 0) a.interruptOutbound(b.address);
  }
  await Promise.all(replies);
  assert(a.out.successfulConnectionAttempts > 8);
});

for (const ending of ["resolves", "rejects"]) {
  simulated(
    `a write that ${ending} after its link was replaced touches nothing`,
    async (cluster) => {
      const host = cluster.place();
      const held = Promise.withResolvers<number>();
      let hold = false;
      const connect: Transport["connect"] = async (...args): Promise<Socket> => {
        const socket = await host.transport.connect(...args);
        return {
          ...socket,
          write: (bytes) => hold ? (hold = false, held.promise) : socket.write(bytes),
        };
      };
      const a = await cluster.node({ ...host, transport: { ...host.transport, connect } });
      const b = await cluster.node();
      await a.request(Echo, ONE, b.address);
      hold = true;
      const lost = failure(a.request(Echo, ONE, b.address), "CLOSED");
      await cluster.sleep(1);
      a.interruptOutbound(b.address);
      await lost;
      await a.request(Echo, ONE, b.address);
      // Without duplex, the first probe leaves about now.
      await cluster.sleep(100);
      const before = a.out;
      if (ending === "resolves") held.resolve(1 << 20);
      else held.reject(new Error("late"));
      await cluster.sleep(10);
      assert.deepEqual(a.out, before);
      await a.request(Echo, ONE, b.address);
    },
  );
}

simulated(
  "closeOutbound flushes to a live peer, discards for a down one, and a later send starts afresh",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    let notes = 0;
    b.handle(Note, () => notes++);
    for (const size of [1, MiB]) a.send(Message.out(Note, new Uint8Array(size)), b.address);
    await a.closeOutbound(b.address);
    await cluster.sleep(10);
    assert.deepEqual([notes, a.metrics().outbound, cluster.network.connections], [2, [], []]);

    await Promise.all([
      failure(a.request(Echo, ONE, "127.0.1.99:7000"), "CLOSED", /could not be reached/),
      a.closeOutbound("127.0.1.99:7000"),
    ]);
    await Promise.all([
      failure(a.request(Echo, ONE, b.address), "CLOSED"),
      a.closeOutbound(b.address, { graceful: false }),
    ]);
    assert(cluster.now < 200);
    await a.request(Echo, ONE, b.address);
  },
);

simulated("removeInbound closes a peer's connections, and it may dial again", async (cluster) => {
  const [a, b] = await cluster.pair();
  await a.request(Echo, ONE, b.address);
  b.removeInbound(a.address);
  assert.deepEqual(b.metrics().inbound, []);
  await a.next("disconnect");
  await a.request(Echo, ONE, b.address);
});

simulated("idle and departed peers are freed", async (cluster) => {
  const [a, b] = await cluster.pair({ timeouts: { idleMs: 60_000 } });
  const c = await cluster.node();
  await a.request(Echo, ONE, b.address);
  await a.request(Echo, ONE, c.address);
  await c.shutdown();
  await cluster.sleep(200_000);
  for (const node of [a, b]) {
    assert.deepEqual([node.metrics().inbound, node.metrics().outbound], [[], []]);
  }
  assert.deepEqual(cluster.network.connections, []);
});

live("a peer that half-closes while we write gives one disconnect", async (cluster) => {
  const a = await cluster.node({ timeouts: { backoffMinMs: 60_000, backoffMaxMs: 60_000 } });
  await using listener = net.createServer({ allowHalfOpen: true }).listen(0, "127.0.0.1");
  await once(listener, "listening");
  const { port } = listener.address() as net.AddressInfo;
  const request = a.request(Echo, new Uint8Array(32 * MiB), `127.0.0.1:${port}`, {
    connection: ConnectionType.LARGE,
  });
  const [conn]: net.Socket[] = await once(listener, "connection");
  using _ = { [Symbol.dispose]: () => void conn.destroy() };
  conn.on("error", () => {}).write(Uint8Array.fromHex("0000000C0000000C26F5673A"));
  for (let read = 0; read < 1000; read += conn.read()?.length ?? 0) await once(conn, "readable");
  conn.end();
  await failure(request, "CLOSED", /the peer closed the connection/);
  assert.equal(a.seen.disconnect.length, 1);
});

simulated("the backoff starts afresh once a link has lasted", async (cluster) => {
  const a = await cluster.node();
  a.send(Message.out(Note, ONE, { timeoutMs: 20_000 }), SECOND);
  await cluster.sleep(10_000);
  await cluster.node();
  await cluster.sleep(4000);
  cluster.network.connections[0].reset();
  await a.next("disconnect");
  await a.request(Echo, ONE, SECOND, { timeoutMs: 100 });
});
