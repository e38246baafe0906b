import assert from "node:assert/strict";
import { splitEndpoint, type Transport } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  Echo,
  failure,
  live,
  never,
  ONE,
  outcome,
  simulated,
  type TestNode,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";
import { Mock, type MockSocket } from "../support/mock.ts";
import { freePort } from "../support/process.ts";

const ipOf = ({ address }: { address: string }) => splitEndpoint(address).hostname;

/** Sets up an address that is bad for `caller`, and returns its IP address. */
type Bad = (cluster: VirtualCluster, caller: TestNode) => string | Promise<string>;

const mock = (serve: (socket: MockSocket) => unknown): Bad => async (cluster) =>
  ipOf(await new Mock(cluster).listen(serve));

/** Starts a graceful shutdown that a running handler delays for 20 s. */
async function drain(cluster: VirtualCluster, node: TestNode) {
  const started = Promise.withResolvers<void>();
  node.handle(Work, () => (started.resolve(), cluster.sleep(20_000).then(() => ONE)));
  outcome((await cluster.node()).request(Work, ONE, node.address, { timeoutMs: 30_000 }));
  await started.promise;
  node.shutdown({ timeoutMs: 30_000 });
}

const BAD: Record<string, Bad> = {
  "is silent": (cluster, caller) => {
    const { hostname } = cluster.place();
    cluster.network.partition(caller.address, hostname);
    return hostname;
  },
  "refuses": (cluster) => cluster.place().hostname,
  "accepts and hangs": mock(() => {}),
  "accepts and hangs up": mock((socket) => socket.close()),
  "speaks another protocol": mock((socket) =>
    socket.write(new TextEncoder().encode("HTTP/1.1 400 Bad Request\r\n\r\n"))
  ),
  "does not admit the caller": async (cluster) =>
    ipOf(await cluster.node({ authenticate: () => false })),
};

/** Only the hello of a duplex handshake distinguishes these bad addresses from a good one. */
const BAD_WITH_DUPLEX: Record<string, Bad> = {
  "is of another cluster": async (cluster) => ipOf(await cluster.node({ cluster: "theirs" })),
  "is shutting down": async (cluster) => {
    const node = await cluster.node();
    await drain(cluster, node);
    return ipOf(node);
  },
};

/** A name with these addresses and then a good one costs `eachMs` for each, and keeps one socket. */
async function passesOver(cluster: VirtualCluster, kinds: Bad[], eachMs = 260) {
  const [caller, good] = await cluster.pair({ cluster: "ours" });
  const bad: string[] = [];
  for (const kind of kinds) bad.push(await kind(cluster, caller));
  cluster.network.setName("db", ...bad, ipOf(good));
  good.handle(Work, () => Uint8Array.of(7));
  const began = cluster.now;
  assert.deepEqual(await caller.request(Work, ONE, "db:7000"), Uint8Array.of(7));
  assert(cluster.now - began < 50 + eachMs * bad.length, `it took ${cluster.now - began} ms`);
  assert.deepEqual(caller.seen.connectError, []);
  assert.equal(caller.seen.connect.filter(({ direction }) => direction === "outbound").length, 1);
}

for (const [kinds, mode] of [[BAD, {}], [BAD_WITH_DUPLEX, { duplex: true }]] as const) {
  for (const [name, kind] of Object.entries(kinds)) {
    simulated(
      `a name's address that ${name} is skipped`,
      (cluster) => passesOver(cluster, [kind, kind]),
      mode,
    );
  }
}

simulated("a name's addresses may each be bad in a different way", (cluster) => {
  return passesOver(cluster, Object.values({ ...BAD, ...cluster.duplex && BAD_WITH_DUPLEX }));
});

simulated("an address that refuses costs no wait", (cluster) => {
  return passesOver(cluster, times(10, () => BAD.refuses), 5);
});

simulated("a name whose addresses are all bad is reached once one is good", async (cluster) => {
  const caller = await cluster.node();
  const bad: string[] = [];
  for (const kind of Object.values(BAD)) bad.push(await kind(cluster, caller));
  const late = cluster.place();
  cluster.network.setName("db", ...bad, late.hostname);
  await failure(
    caller.request(Echo, ONE, "db:7000", { failFast: true, timeoutMs: 20_000 }),
    "NODE_DOWN",
  );
  await cluster.node(late);
  assert.deepEqual(await caller.request(Echo, ONE, "db:7000"), ONE);
});

simulated("a slow address is kept when the later ones are worse", async (cluster) => {
  const caller = await cluster.node();
  const slow = await cluster.node({ authenticate: () => cluster.sleep(1000).then(() => true) });
  const hanging = await cluster.node({ authenticate: never });
  cluster.network.setName("db", ipOf(slow), ipOf(hanging), cluster.place().hostname);
  assert.deepEqual(await caller.request(Echo, ONE, "db:7000"), ONE);
});

simulated("a name's address that the caller's authenticate refuses is skipped", async (c) => {
  const [stranger, good] = await c.pair();
  const caller = await c.node({ authenticate: ({ address }) => address !== stranger.address });
  c.network.setName("db", ipOf(stranger), ipOf(good));
  const outcomes: string[] = [];
  for (let i = 0; i < 10; i++) outcomes.push(await outcome(caller.request(Echo, ONE, "db:7000")));
  assert.equal(outcomes.at(-1), "OK", `${outcomes}`);
}, { duplex: true });

simulated("a name's address that hangs up after every handshake is skipped", async (c) => {
  const [caller, good] = await c.pair();
  const bad = await mock((socket) => socket.accept().then(() => socket.close()))(c, caller);
  c.network.setName("db", bad, ipOf(good));
  const outcomes: string[] = [];
  for (let i = 0; i < 10; i++) outcomes.push(await outcome(caller.request(Echo, ONE, "db:7000")));
  assert.equal(outcomes.at(-1), "OK", `${outcomes}`);
});

simulated("a name's next address takes over as soon as the one in use says goodbye", async (c) => {
  const [caller, first, second] = [await c.node(), await c.node(), await c.node()];
  c.network.setName("db", ipOf(first), ipOf(second));
  await caller.request(Echo, ONE, "db:7000");
  await drain(c, first);
  await caller.next("peerDown");
  assert.equal(await outcome(caller.request(Echo, ONE, "db:7000", { timeoutMs: 2000 })), "OK");
}, { duplex: true });

simulated("a name's next address takes over when the one in use goes silent", async (cluster) => {
  const [caller, first, second] = [await cluster.node(), ...await cluster.pair()];
  cluster.network.setName("db", ipOf(first), ipOf(second));
  await caller.request(Echo, ONE, "db:7000");
  cluster.network.partition(caller.address, first.address);
  await failure(caller.request(Echo, ONE, "db:7000", { timeoutMs: 2000 }), "TIMEOUT");
  assert.deepEqual(await caller.request(Echo, ONE, "db:7000", { timeoutMs: 500 }), ONE);
  cluster.network.heal();
}, { duplex: true });

simulated("a name that a peer claims is verified only while it leads to that peer", async (c) => {
  const [home, away, elsewhere] = times(3, () => c.place());
  // Its sockets pass for TLS ones, and it notes the host that a certificate would have to hold.
  const verified: string[] = [];
  const transport: Transport = {
    ...home.transport,
    connect: (to, signal, host) => (verified.push(host), home.transport.connect(to, signal, host)),
    async listen(address) {
      const listener = await home.transport.listen(address);
      return { ...listener, accept: async () => ({ ...await listener.accept(), encrypted: true }) };
    },
  };
  c.network.setName("db", away.hostname);
  const caller = await c.node({ ...home, transport });
  const peer = await c.node({ ...away, hostname: "db" });
  await peer.request(Echo, ONE, caller.address);
  for (const ips of [[elsewhere.hostname], [], [elsewhere.hostname, away.hostname]]) {
    c.network.setName("db", ...ips);
    await caller.request(Echo, ONE, peer.address);
    await caller.closeOutbound(peer.address);
  }
  assert.deepEqual(verified, [away.hostname, away.hostname, "db"]);
}, { duplex: true });

const ca = new Identity("cluster CA");
const certified = (...names: string[]) => ca.issue("node", { names });
const portOf = ({ address }: TestNode) => splitEndpoint(address).port;

/** "OK", or why the dial failed. */
function dialled(caller: TestNode, to: string): Promise<string> {
  const refusal = caller.next("connectError").then(({ error }) => error.message);
  return Promise.race([refusal, outcome(caller.request(Echo, ONE, to))])
    .finally(() => caller.closeOutbound(to, { graceful: false }));
}

for (const duplex of [true, false]) {
  const mode = duplex ? "" : ", without duplex";

  live(`a rerouted peer's certificate must hold the name that was given${mode}`, async (c) => {
    const caller = await c.node({ tls: ca.issue() });
    const named = await c.node({ tls: certified("localhost") });
    const other = await c.node({ tls: certified("127.0.0.1") });
    const reroute = (peer: string, route: string) => {
      caller.maybeReconnectWithNewIp(peer, route);
      return dialled(caller, peer);
    };
    assert.equal(await reroute(`localhost:${portOf(named)}`, named.address), "OK");
    assert.match(await reroute(`localhost:${portOf(other)}`, other.address), /certificate/);
    // A route that is a name does not count either.
    assert.match(await reroute(named.address, `localhost:${portOf(named)}`), /certificate/);
    assert.equal(await reroute(other.address, `localhost:${portOf(other)}`), "OK");
  }, { duplex });
}

live("the name that a peer goes by does not replace the one that was given", async (cluster) => {
  const caller = await cluster.node({ tls: ca.issue() });
  const peer = await cluster.node({ tls: certified("127.0.0.1") });
  const otherPort = freePort();
  // It gives the peer's address as its own, and its certificate does not hold that address.
  const other = await cluster.node({
    tls: certified("localhost"),
    broadcastAddress: `localhost:${portOf(peer)}`,
    port: otherPort,
  });
  await other.request(Echo, ONE, caller.address);
  caller.maybeReconnectWithNewIp(peer.address, `127.0.0.1:${otherPort}`);
  assert.match(await dialled(caller, peer.address), /certificate/);
});
