import assert from "node:assert/strict";
import { Message, splitEndpoint, type Transport } from "../../mod.ts";
import {
  budgets,
  Echo,
  KiB,
  Note,
  ONE,
  outcome,
  simulated,
  times,
  Urgent,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const duplex = true;

/** The options of a host whose dials pass through `connect`. */
function dialling(
  cluster: VirtualCluster,
  connect: (inner: Transport["connect"]) => Transport["connect"],
) {
  const host = cluster.place();
  return { ...host, transport: { ...host.transport, connect: connect(host.transport.connect) } };
}

simulated("a dial that lost the race to one process does not speak for the winner", async (c) => {
  // The verdict is slow, so that both addresses get as far as their hellos.
  const b = await c.node({ authenticate: () => c.sleep(200).then(() => true) });
  const broken = Promise.withResolvers<never>();
  let dials = 0;
  const a = c.client(dialling(c, (connect) => async (_, ...rest) => {
    const socket = await connect(splitEndpoint(b.address), ...rest);
    if (dials++ > 0) return socket;
    c.defer(() => socket.close());
    const read = (buffer: Uint8Array) => Promise.race([socket.read(buffer), broken.promise]);
    return { ...socket, read, close() {} };
  }));
  c.network.setName("db", "127.0.8.1", "127.0.8.2");
  b.handle(Work, () => c.sleep(3000).then(() => ONE));
  const request = outcome(a.request(Work, ONE, "db:7000"));
  await c.sleep(1500);
  broken.reject(new Error("connection reset"));
  assert.equal(await request, "OK");
}, { duplex, delayMs: 60 });

simulated("two nodes that each refuse the one they have dialled still back off", async (c) => {
  const secure = (connect: Transport["connect"]): Transport["connect"] => async (...args) => ({
    ...await connect(...args),
    encrypted: true,
  });
  const [a, b] = await Promise.all(times(2, () =>
    c.node({
      ...dialling(c, secure),
      authenticate: ({ direction }) => direction === "inbound",
    })));
  await Promise.all([a, b].map((n) => outcome(n.request(Echo, ONE, (n === a ? b : a).address))));
  assert(a.out.connectionAttempts < 30, `${a.out.connectionAttempts} dials`);
}, { duplex });

simulated(
  "a forwarded write's reply is dialled while messages wait for the next process",
  async (c) => {
    const [coordinator, relay, replica] = [await c.node(), ...await c.pair()];
    relay.handle(Work, () => ONE);
    replica.handle(Work, () => c.sleep(500).then(() => ONE));
    await replica.request(Echo, ONE, coordinator.address);
    const params = { forwardTo: [{ address: replica.address }] };
    const ends: string[] = [];
    coordinator.sendWriteWithCallback(Message.out(Work, ONE, { params }), relay.address, {
      onResponse: ({ from }) => void ends.push(from!),
      onFailure: (_, reason) => void ends.push(reason),
    }, false);
    await c.sleep(50);
    const stopped = coordinator.shutdown();
    await c.sleep(50);
    replica.notify(Note, ONE, coordinator.address);
    await stopped;
    assert.deepEqual(ends, [relay.address, replica.address]);
  },
  { duplex },
);

simulated(
  "a peer that returns at a new address is found soon, though an idle link looks open",
  async (c) => {
    const [a, old, next] = [c.client(), ...await c.pair()];
    c.network.setName("db", "127.0.1.2");
    await a.request(Echo, ONE, "db:7000");
    await a.request(Urgent, "", "db:7000");
    await c.sleep(3000);
    c.network.partition("127.0.1.1", old.address);
    c.network.setName("db", "127.0.1.3");
    const began = c.now;
    while (next.metrics().processed === 0) {
      await outcome(a.request(Echo, ONE, "db:7000", { timeoutMs: 100 }));
    }
    assert(c.now - began < 3000, `${c.now - began} ms`);
    c.network.heal();
  },
  { duplex },
);

simulated("a new address is dialled though a cancel's link to the old one is open", async (c) => {
  const limits = { inbound: budgets(64 * KiB, 0) };
  const [a, old, next] = [c.client(), ...await c.pair({ limits })];
  old.handle(Work, () => c.sleep(1000).then(() => ONE));
  const controller = new AbortController();
  const requests = Promise.allSettled(
    times(
      3,
      () => a.request(Work, new Uint8Array(40 * KiB), old.address, { signal: controller.signal }),
    ),
  );
  await c.sleep(50);
  controller.abort();
  await Promise.all([requests, c.sleep(100)]);
  await a.maybeReconnectWithNewIp(old.address, next.address);
  await a.request(Echo, ONE, old.address);
  assert.equal(next.metrics().processed, 1);
}, { duplex });

for (const close of ["shutdown", "closeOutbound"] as const) {
  simulated(`${close} outlasts a dial that is reset`, async (c) => {
    const b = await c.node();
    let [dials, ran] = [0, 0];
    const a = await c.node(dialling(c, (connect) => async (...args) => {
      const socket = await connect(...args);
      if (dials++ === 0) c.network.connections[0].reset();
      return socket;
    }));
    b.handle(Note, () => void ran++);
    a.notify(Note, ONE, b.address);
    await (close === "shutdown" ? a.shutdown() : a.closeOutbound(b.address));
    await c.sleep(10);
    assert.equal(ran, 1);
  });
}

simulated("closeOutbound waits for what was sent before the peer's name moved", async (c) => {
  const [a, old] = [c.client(), await c.node({ limits: { inbound: budgets(64 * KiB, 0) } })];
  let ran = 0;
  old.handle(Note, () => (ran++, c.sleep(1000)));
  c.network.setName("db", "127.0.1.2");
  await a.request(Echo, ONE, "db:7000");
  await c.sleep(9500);
  times(4, () => a.notify(Note, new Uint8Array(40 * KiB), "db:7000"));
  c.network.setName("db", "127.0.1.3");
  await c.sleep(1000);
  await a.closeOutbound("db:7000");
  assert.equal(ran, 4);
}, { duplex });
