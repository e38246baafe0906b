import assert from "node:assert/strict";
import type { PeerIdentity } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  budgets,
  Echo,
  failure,
  KiB,
  live,
  ONE,
  simulated,
  times,
  Urgent,
  Work,
} from "../support/cluster.ts";

const duplex = true;

simulated("nodes of two clusters refuse each other, and both say so", async (cluster) => {
  const [a, b] = [await cluster.node({ cluster: "red" }), await cluster.node({ cluster: "blue" })];
  const error = await failure(a.request(Echo, ONE, b.address), "TIMEOUT", /"blue".*"red"/);
  assert.equal(error.mayHaveRun, false);
  await failure(a.openStream("s", b.address), "CLOSED", /"blue".*"red"/);
  assert.match(a.seen.connectError[0].error.message, /"blue".*"red"/);
  assert.match(b.seen.refused[0].error.message, /"red".*"blue"/);
  assert.deepEqual([b.metrics().inbound, a.reachability, b.reachability], [[], [], []]);
}, { duplex });

simulated("a peer that names no cluster is admitted, both ways", async (cluster) => {
  const named = await cluster.node({ cluster: "red" });
  for (const options of [{}, { duplex: false }, { cluster: "red" }]) {
    const other = await cluster.node(options);
    assert.deepEqual(await named.request(Echo, ONE, other.address), ONE);
    assert.deepEqual(await other.request(Echo, ONE, named.address), ONE);
  }
}, { duplex });

simulated("authenticate is told the direction and the peer's cluster", async (cluster) => {
  const seen: unknown[] = [];
  const authenticate = ({ direction, cluster, address }: PeerIdentity) =>
    seen.push([direction, cluster, address]) > 0;
  const [a, b] = [
    await cluster.node({ authenticate }),
    await cluster.node({ authenticate, cluster: "red" }),
  ];
  await a.request(Echo, ONE, b.address);
  assert.deepEqual(seen, [["inbound", undefined, a.address], ["outbound", "red", b.address]]);
}, { duplex });

for (const [x, y] of [[true, true], [true, false], [false, true]]) {
  simulated(`a node with duplex ${x} asks one with duplex ${y}`, async (cluster) => {
    const [a, b] = [await cluster.node({ duplex: x }), await cluster.node({ duplex: y })];
    await a.request(Echo, ONE, b.address);
    assert.deepEqual(
      cluster.network.connections.map(({ from }) => from),
      x && y ? ["127.0.1.1"] : ["127.0.1.1", "127.0.1.2"],
    );
  }, { duplex });
}

simulated("two peers that claim one address each get their own replies", async (cluster) => {
  const server = await cluster.node();
  server.handle(Work, (payload) => cluster.sleep(100).then(() => payload));
  // The two services generate the same message ids, and differ only in their incarnations.
  const twins = [];
  for (const first of [0.25, 0.75]) {
    let draws = 0;
    twins.push(
      await cluster.node({
        broadcastAddress: "127.0.1.2:7000",
        random: () => draws++ === 1 ? first : 0.5,
      }),
    );
  }
  const ids = new Set();
  server.inboundSink.add(({ id }) => Boolean(ids.add(id)));
  const replies = twins.map((twin, i) => twin.request(Work, Uint8Array.of(i), server.address));
  await cluster.sleep(50);
  cluster.network.connections[1].reset();
  assert.deepEqual(await Promise.all(replies), [Uint8Array.of(0), Uint8Array.of(1)]);
  assert.equal(ids.size, 1);
}, { duplex });

simulated(
  "a reply is not dialled back to another node at its caller's address",
  async (cluster) => {
    const [server, owner] = await cluster.pair();
    const claimant = await cluster.mortal({ broadcastAddress: owner.address });
    server.handle(Work, (payload) => cluster.sleep(100).then(() => payload));
    const lost = failure(claimant.request(Work, ONE, server.address), "CLOSED");
    await cluster.sleep(50);
    await Promise.all([claimant.kill(), lost, cluster.sleep(15_000)]);
    assert(server.out.connectionAttempts > 0);
    assert(owner.metrics().inbound.every(({ receivedCount }) => receivedCount === 0));
  },
  { duplex },
);

const ca = new Identity("authority");

live("a peer is called back by its name when certificates hold no addresses", async (cluster) => {
  const [a, b] = await cluster.pair({
    hostname: "localhost",
    tls: ca.issue("node", { names: ["localhost"] }),
  });
  b.handle(Work, (payload, context) => b.request(Echo, payload, context.from, { failFast: true }));
  assert.deepEqual(await a.request(Work, ONE, `localhost:${b.address.split(":").at(-1)}`), ONE);
});

live("under TLS no payload leaves for a peer that authenticate refuses", async (cluster) => {
  const a = await cluster.node({ tls: ca.issue(), authenticate: () => false, failFast: true });
  const b = await cluster.node({ tls: ca.issue() });
  const error = await failure(a.request(Urgent, "secret", b.address), "NODE_DOWN", /authenticate/);
  assert.deepEqual([error.mayHaveRun, a.metrics().sent, b.metrics().processed], [false, 0, 0]);
});

live("two certificates that give one incarnation have two names", async (cluster) => {
  const node = await cluster.node({ tls: ca.issue() });
  // On a clock of its own, a service draws its incarnation from `random`.
  const { clock: system } = node;
  const clock = {
    now: () => system.now(),
    wallTime: () => system.wallTime(),
    nextTurn: () => system.nextTurn(),
    schedule: (ms: number, work: () => void) => system.schedule(ms, work),
  };
  for (let i = 0; i < 2; i++) {
    await cluster.client({ tls: ca.issue(), clock, random: () => 0.25 }).request(
      Echo,
      ONE,
      node.address,
    );
  }
  const [first, second] = node.metrics().inbound.map(({ peer }) => peer.split("-"));
  assert.deepEqual([first[1] === second[1], first[2] === second[2]], [true, false]);
});

simulated("a slow authenticate is asked once, and costs no connection", async (cluster) => {
  let asked = 0;
  const a = await cluster.node({ authenticate: () => cluster.sleep(4000).then(() => ++asked > 0) });
  const b = await cluster.node();
  await Promise.all(
    times(100, (i) => cluster.sleep(100 * i).then(() => a.request(Echo, ONE, b.address))),
  );
  assert.deepEqual([asked, a.seen.connect.length], [1, 1]);
}, { duplex });

simulated("no cancel takes a side connection that authenticate refuses", async (cluster) => {
  let asked = 0;
  const a = await cluster.node({ authenticate: () => asked++ === 0 });
  const b = await cluster.node({ limits: { inbound: budgets(64 * KiB, 0) } });
  b.handle(Work, () => cluster.sleep(1000).then(() => ONE));
  const controller = new AbortController();
  const ask = () =>
    a.request(Work, new Uint8Array(40 * KiB), b.address, { signal: controller.signal });
  const requests = Promise.allSettled([ask(), ask()]);
  await cluster.sleep(100);
  controller.abort();
  await Promise.all([requests, cluster.sleep(500)]);
  assert.deepEqual([asked, b.dropped("ABORTED")], [2, 0]);
}, { duplex });
