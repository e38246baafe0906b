import assert from "node:assert/strict";
import { Message, splitEndpoint, type Transport } from "../../mod.ts";
import {
  budgets,
  Echo,
  failure,
  KiB,
  never,
  Note,
  ONE,
  outcome,
  simulated,
  type TestNode,
  times,
  Urgent,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const duplex = true;
const BALANCER = "127.0.9.9:7000";
const LARGE = new Uint8Array(200 * KiB);

/** Three nodes behind one address, and a client of theirs. `pick` gives the node for each dial. */
async function balanced(cluster: VirtualCluster, pick = (dial: number) => dial % 3) {
  const nodes = await Promise.all(times(3, () => cluster.mortal()));
  const host = cluster.place();
  let dials = 0;
  const connect: Transport["connect"] = async (_, ...rest) => {
    const to = splitEndpoint(nodes[pick(dials++)].address);
    return { ...await host.transport.connect(to, ...rest), remoteAddress: BALANCER };
  };
  return { nodes, client: cluster.client({ ...host, transport: { ...host.transport, connect } }) };
}

const PICKS = {
  "takes turns": (dial: number) => dial % 3,
  "never repeats": (dial: number) => dial && 1 + dial % 2,
};

for (const [how, pick] of Object.entries(PICKS)) {
  simulated(
    `behind a balancer that ${how}, one process gets every kind of message, in order`,
    async (c) => {
      const { nodes, client } = await balanced(c, pick);
      const notes: number[] = [];
      nodes[0].handle(Work, () => LARGE);
      nodes[0].handle(Note, ([i]) => void notes.push(i));
      const options = { timeoutMs: 100 };
      for (let i = 0; i < 40; i++) {
        assert.equal((await client.request(Work, ONE, BALANCER, options)).length, LARGE.length);
        await client.request(Urgent, "", BALANCER, options);
        client.notify(Note, LARGE.with(0, i), BALANCER);
      }
      await client.closeOutbound(BALANCER);
      assert.deepEqual([notes, client.reachability], [times(40, (i) => i), [`${BALANCER} up`]]);
      assert.deepEqual(nodes.slice(1).map((node) => node.metrics().processed), [0, 0]);
    },
    { duplex },
  );
}

simulated("behind a balancer, a second session's process is no restart", async (cluster) => {
  const { client } = await balanced(cluster);
  await Promise.all([
    client.request(Echo, ONE, BALANCER),
    client.closeOutbound(BALANCER),
    client.request(Echo, ONE, BALANCER),
  ]);
  assert.deepEqual(client.reachability, [`${BALANCER} up`]);
}, { duplex });

simulated(
  "a connection that shares a link gets its own when the balancer allows",
  async (cluster) => {
    const { client } = await balanced(cluster);
    await client.request(Echo, ONE, BALANCER);
    for (let i = 0; i < 20; i++) {
      await Promise.all([
        client.request(Urgent, "", BALANCER),
        cluster.sleep(20),
      ]);
    }
    assert.deepEqual(client.seen.connect.map(({ connection }) => connection), ["small", "urgent"]);
    assert.equal(client.out.connectionAttempts, 4);
  },
  { duplex },
);

simulated(
  "behind a balancer, a reset loses no reply, and an abort finds its handler",
  async (c) => {
    const { nodes, client } = await balanced(c);
    let signal: AbortSignal | undefined;
    nodes[0].handle(Work, ([stuck], context) => {
      if (stuck) signal = context.signal;
      return c.sleep(3000).then(() => ONE);
    });
    await client.request(Echo, ONE, BALANCER);
    await client.request(Urgent, "", BALANCER);
    const controller = new AbortController();
    const aborted = assert.rejects(
      client.request(Work, ONE, BALANCER, { signal: controller.signal }),
    );
    const request = client.request(Work, Uint8Array.of(0), BALANCER);
    await c.sleep(50);
    for (const connection of c.network.connections) connection.reset();
    await c.sleep(2);
    controller.abort();
    await Promise.all([aborted, c.sleep(500)]);
    assert.deepEqual([signal?.aborted, await request, client.reachability], [true, ONE, [
      `${BALANCER} up`,
    ]]);
  },
  { duplex },
);

simulated(
  "behind a balancer, the requests of a process that has died fail before their time",
  async (c) => {
    const { nodes, client } = await balanced(c, PICKS["never repeats"]);
    nodes[0].handle(Work, never);
    const request = failure(client.request(Work, ONE, BALANCER, { timeoutMs: 60_000 }), "CLOSED");
    await c.sleep(50);
    await client.request(Urgent, "", BALANCER);
    await Promise.all([nodes[0].kill(), c.sleep(2)]);
    await client.request(Echo, ONE, BALANCER, { timeoutMs: 200 });
    assert.equal((await request).mayHaveRun, true);
    assert(c.now < 10_000);
  },
  { duplex },
);

simulated(
  "behind a balancer, messages go on to another process while one is leaving",
  async (c) => {
    const { nodes, client } = await balanced(c);
    nodes[0].handle(Work, () => c.sleep(3000).then(() => LARGE));
    const taken = client.request(Work, ONE, BALANCER);
    await c.sleep(50);
    const stopped = nodes[0].shutdown();
    await c.sleep(10);
    await client.request(Echo, ONE, BALANCER, { timeoutMs: 100 });
    assert.equal((await taken).length, LARGE.length);
    await stopped;
  },
  { duplex },
);

simulated("nodes that give one address and dial in are not restarts of each other", async (c) => {
  const watcher = await c.node();
  for (const twin of await c.pair({ broadcastAddress: BALANCER })) {
    await twin.request(Echo, ONE, watcher.address);
    await twin.request(Urgent, "", watcher.address);
  }
  await c.sleep(5000);
  assert.deepEqual(watcher.reachability, [`${BALANCER} up`]);
}, { duplex });

const ENDINGS: Record<string, (caller: TestNode, peer: TestNode) => Promise<unknown>> = {
  "a goodbye": (_, peer) => peer.shutdown(),
  "closeOutbound": (caller) => caller.closeOutbound("db:7000"),
  "closeOutbound with no grace": (caller) => caller.closeOutbound("db:7000", { graceful: false }),
};

for (const [what, end] of Object.entries(ENDINGS)) {
  for (const listens of [true, false]) {
    simulated(
      `after ${what}, a ${listens ? "node" : "client"}'s large reply and cancel find their way`,
      async (c) => {
        const [peer, other] = await c.pair();
        const caller = listens ? await c.node() : c.client();
        c.network.setName("db", "127.0.1.1", "127.0.1.2");
        const signals: AbortSignal[] = [];
        peer.handle(
          Work,
          (_, { signal }) => (signals.push(signal), c.sleep(500).then(() => LARGE)),
        );
        const controller = new AbortController();
        const aborted = assert.rejects(
          caller.request(Work, ONE, "db:7000", { signal: controller.signal }),
        );
        const request = caller.request(Work, ONE, "db:7000", { timeoutMs: 600 });
        await c.sleep(50);
        const ended = end(caller, peer);
        c.network.setName("db", "127.0.1.2");
        await c.sleep(50);
        await caller.request(Echo, ONE, "db:7000");
        controller.abort();
        await Promise.all([aborted, c.sleep(10)]);
        assert.deepEqual([signals[0].aborted, other.metrics().processed], [true, 1]);
        assert.equal((await request).length, LARGE.length);
        await Promise.all([ended, c.sleep(100)]);
        assert(c.network.connections.every(({ to }) => to === "127.0.1.2"));
      },
      { duplex },
    );
  }
}

simulated(
  "a reset fails what the peer never read at once, as requests that did not run",
  async (c) => {
    const [a, b] = await c.pair();
    const ran: number[] = [];
    b.handle(Work, ([i]) => (ran.push(i), c.sleep(500).then(() => ONE)));
    const ask = (i: number) =>
      a.request(Work, Uint8Array.of(i), b.address).then(
        () => "OK",
        (e) => `${e.reason} ${e.mayHaveRun}`,
      );
    const read = ask(0);
    await c.sleep(200);
    const lost = [ask(1), ask(2)];
    await c.sleep(10);
    c.network.connections[0].reset();
    assert.deepEqual(await Promise.all(lost), ["CLOSED false", "CLOSED false"]);
    assert(c.now < 450);
    assert.deepEqual([await read, ran], ["OK", [0]]);
  },
  { duplex, delayMs: 20 },
);

for (const reply of [ONE, LARGE]) {
  simulated(
    `a request whose reply of ${reply.length} bytes is lost fails at once, as one that ran`,
    async (c) => {
      const [a, b] = [c.client(), await c.node()];
      await a.request(Echo, reply, b.address);
      b.handle(Work, () => (c.sleep(10).then(() => c.network.connections[0].reset()), reply));
      const began = c.now;
      const error = await failure(a.request(Work, ONE, b.address), "CLOSED", /reply was lost/);
      assert(error.mayHaveRun && c.now - began < 500);
    },
    { duplex, delayMs: 20 },
  );
}

simulated(
  "a link that one end has lost is reported only once the other has read what it holds",
  async (c) => {
    const host = c.place();
    const broken = Promise.withResolvers<never>();
    let dials = 0;
    const connect: Transport["connect"] = async (...args) => {
      const socket = await host.transport.connect(...args);
      if (dials++ > 0) return socket;
      c.defer(() => socket.close());
      return {
        ...socket,
        read: (buffer) => Promise.race([socket.read(buffer), broken.promise]),
        close() {},
      };
    };
    const a = await c.node({ ...host, transport: { ...host.transport, connect } });
    const b = await c.node({ limits: { inbound: budgets(64 * KiB, 0) } });
    b.handle(Work, () => c.sleep(1000).then(() => ONE));
    const requests = times(4, () => outcome(a.request(Work, new Uint8Array(40 * KiB), b.address)));
    await c.sleep(100);
    broken.reject(new Error("connection reset"));
    assert.deepEqual(await Promise.all(requests), times(4, () => "OK"));
    await c.sleep(200);
    assert.match(b.seen.disconnect[0].error!.message, /has lost the link/);
  },
  { duplex },
);

for (
  const [what, frozenMs, links] of [["has hung up", 60_000, 2], ["has not", 14_000, 1]] as const
) {
  simulated(
    `a suspended caller that resumes after its peer ${what} loses nothing`,
    async (cluster) => {
      const [a, b] = [await cluster.mortal(), await cluster.node()];
      await a.request(Echo, ONE, b.address);
      await cluster.sleep(2000);
      a.freeze(frozenMs);
      await cluster.sleep(frozenMs - 1);
      assert.deepEqual(await a.request(Echo, ONE, b.address, { timeoutMs: 200 }), ONE);
      assert.equal(
        a.seen.connect.filter(({ direction }) => direction === "outbound").length,
        links,
      );
    },
    { duplex },
  );
}

/** The outcomes of a write that goes to `replica` by way of `relay`. */
function forward(from: TestNode, relay: TestNode, replica: TestNode): Promise<string[]> {
  const message = Message.out(Echo, ONE, { params: { forwardTo: [{ address: replica.address }] } });
  const ends: string[] = [];
  return new Promise((resolve) => {
    const end = (how: string) => ends.push(how) === 2 && resolve(ends.sort());
    from.sendWriteWithCallback(message, relay.address, {
      onResponse: ({ from }) => end(from!),
      onFailure: (_, reason) => end(reason),
    }, false);
  });
}

simulated(
  "a forwarded write's reply passes the requests that are pushed back, and a goodbye",
  async (c) => {
    const coordinator = await c.node({ limits: { inbound: budgets(64 * KiB, 0) } });
    const [relay, replica] = await c.pair({ limits: { outbound: budgets(64 * KiB, 0) } });
    coordinator.handle(Note, () => c.sleep(2000));
    for (let i = 0; i < 5; i++, await c.sleep(20)) {
      while (replica.notify(Note, new Uint8Array(100), coordinator.address));
    }
    assert.deepEqual(await forward(coordinator, relay, replica), [relay.address, replica.address]);
    const [last] = await Promise.all([
      forward(coordinator, relay, replica),
      coordinator.shutdown(),
    ]);
    assert.deepEqual(last, [relay.address, replica.address]);
  },
  { duplex, bufferBytes: 4 * KiB },
);

simulated(
  "a client's forwarded copies run, and its writes are answered by each target",
  async (c) => {
    const [client, [relay, replica]] = [c.client(), await c.pair()];
    const heard: string[] = [];
    for (const node of [relay, replica]) node.handle(Note, () => void heard.push(node.address));
    const params = { forwardTo: [{ address: replica.address }] };
    client.send(Message.out(Note, ONE, { params }), relay.address);
    assert.deepEqual(await forward(client, relay, replica), [relay.address, replica.address]);
    await c.sleep(50);
    assert.deepEqual([heard, relay.seen.handlerError], [[relay.address, replica.address], []]);
  },
  { duplex },
);

simulated(
  "a client cannot answer a relay's own request by the id of a forwarded copy",
  async (c) => {
    const [client, [relay, replica]] = [c.client(), await c.pair()];
    let id: number | bigint = 0;
    relay.handle(Work, () => ONE);
    replica.handle(Work, (payload, { message }) => {
      id ||= message.id;
      return c.sleep(payload[0] === 1 ? 500 : 0).then(() => payload);
    });
    const request = relay.request(Work, ONE, replica.address);
    await c.sleep(50);
    const params = { forwardTo: [{ address: replica.address, id }] };
    client.send(Message.out(Work, Uint8Array.of(2), { params }), relay.address);
    assert.deepEqual([await request, replica.metrics().processed], [ONE, 2]);
  },
  { duplex },
);

simulated(
  "two connections to a peer that accepts and hangs up share one backoff",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.on("connect", () => cluster.sleep(1).then(() => b.removeInbound(a.address)));
    for (let i = 0; i < 1000; i++, await cluster.sleep(10)) {
      a.notify(Note, ONE, b.address, { connection: 1 + i % 2, timeoutMs: 100 });
    }
    assert(a.out.connectionAttempts < 40, `${a.out.connectionAttempts} dials`);
  },
  { duplex, jitterMs: 3 },
);

simulated("a reply takes no link of a later session with its process", async (c) => {
  const [a, b] = await c.pair();
  b.handle(Work, () => c.sleep(500).then(() => ONE));
  const request = a.request(Work, ONE, b.address);
  await c.sleep(50);
  await a.closeOutbound(b.address);
  await a.request(Echo, ONE, b.address);
  c.network.connections[1].stalled = true;
  assert.deepEqual(await request, ONE);
  c.network.heal();
}, { duplex });

simulated("a side link does not keep messages from a process that can take them", async (c) => {
  const a = await c.node();
  const [b, other] = await c.pair({ limits: { inbound: budgets(64 * KiB, 0) } });
  b.handle(Work, () => c.sleep(3000).then(() => ONE));
  const controller = new AbortController();
  const ask = () =>
    a.request(Work, new Uint8Array(40 * KiB), b.address, { signal: controller.signal });
  const requests = Promise.allSettled([ask(), ask()]);
  await c.sleep(100);
  controller.abort();
  await Promise.all([requests, c.sleep(100)]);
  a.maybeReconnectWithNewIp(b.address, other.address);
  assert.deepEqual(await a.request(Echo, ONE, b.address, { timeoutMs: 500 }), ONE);
}, { duplex });
