import assert from "node:assert/strict";
import type { MessagingOptions } from "../../mod.ts";
import {
  Echo,
  failure,
  MiB,
  never,
  ONE,
  simulated,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const duplex = true;

/** A request whose handler has begun, and never ends. */
async function stuck(cluster: VirtualCluster, options: MessagingOptions = {}, listens = true) {
  const a = listens ? await cluster.node(options) : cluster.client(options);
  const b = await cluster.mortal(options);
  b.handle(Work, never);
  const request = a.request(Work, ONE, b.address);
  request.catch(() => {});
  await cluster.sleep(1500);
  return { a, b, request };
}

for (const listens of [true, false]) {
  simulated(
    `a ${listens ? "node" : "client"}'s requests in flight fail once the port refuses`,
    async (cluster) => {
      const { b, request } = await stuck(cluster, {}, listens);
      const began = cluster.now;
      b.kill();
      assert.equal((await failure(request, "CLOSED", /refuses/)).mayHaveRun, true);
      assert(cluster.now - began < 50);
    },
    { duplex },
  );
}

const SUCCESSORS: [string, MessagingOptions, boolean][] = [
  ["another incarnation", {}, true],
  ["a node without duplex", { duplex: false }, true],
  ["a node of another cluster", { cluster: "blue" }, true],
  ["a node that a client cannot use", { duplex: false }, false],
];

for (const [what, options, listens] of SUCCESSORS) {
  simulated(`requests in flight fail once ${what} answers at the address`, async (cluster) => {
    const { b, request } = await stuck(cluster, { cluster: "red" }, listens);
    const began = cluster.now;
    b.kill();
    await cluster.node({ ...cluster.host(2), ...options });
    assert.equal((await failure(request, "CLOSED")).mayHaveRun, true);
    assert(cluster.now - began < 50);
  }, { duplex });
}

simulated("a reboot that closes no socket is found when the network is back", async (cluster) => {
  const { a, b, request } = await stuck(cluster);
  cluster.network.connections[0].stalled = true;
  await b.kill();
  await cluster.node(cluster.host(2));
  const began = cluster.now;
  await failure(request, "CLOSED", /restarted/);
  assert(cluster.now - began < 3000);
  await a.request(Echo, ONE, b.address);
  cluster.network.heal();
}, { duplex });

simulated(
  "a lost socket, or a partition, fails nothing that can still be answered",
  async (cluster) => {
    const [client, b] = [cluster.client({ failFast: true }), await cluster.node()];
    let runs = 0;
    b.handle(Work, (payload) => (runs++, cluster.sleep(100).then(() => payload)));
    for (const cutMs of [0, 3000, 30_000]) {
      const request = client.request(Work, ONE, b.address, { timeoutMs: 60_000 });
      await cluster.sleep(50);
      cluster.network.partition("127.0.1.1", b.address);
      for (const connection of cluster.network.connections) connection.reset();
      await cluster.sleep(cutMs);
      cluster.network.heal();
      assert.deepEqual(await request, ONE);
    }
    assert.equal(runs, 3);
  },
  { duplex },
);

simulated("a request that has not left waits for the peer's next incarnation", async (cluster) => {
  const { a, b, request } = await stuck(cluster);
  await b.kill();
  await failure(request, "CLOSED");
  const waiting = a.request(Echo, ONE, b.address);
  const brief = await failure(a.request(Echo, ONE, b.address, { timeoutMs: 2000 }), "TIMEOUT");
  assert.equal(brief.mayHaveRun, false);
  await cluster.node(cluster.host(2));
  assert.deepEqual(await waiting, ONE);
}, { duplex });

simulated(
  "failFast rejects on a refused port, as a service's option or a call's",
  async (cluster) => {
    const [a, eager] = [await cluster.node(), await cluster.node({ failFast: true })];
    const to = "127.0.1.3:7000";
    const patient = eager.request(Echo, ONE, to, { failFast: false });
    for (let i = 0; i < 20; i++) {
      const began = cluster.now;
      const requests = [
        a.request(Echo, ONE, to, { failFast: true }),
        eager.request(Echo, ONE, to),
        eager.request(Echo, new Uint8Array(5 * MiB), to),
      ];
      const errors = await Promise.all(requests.map((request) => failure(request, "NODE_DOWN")));
      assert(errors.every(({ mayHaveRun }) => !mayHaveRun) && cluster.now - began < 50);
      await cluster.sleep(200);
    }
    await cluster.node();
    assert.deepEqual(await patient, ONE);
    assert.deepEqual(await eager.request(Echo, ONE, to), ONE);
  },
);

simulated(
  "a caller that retries a failFast request at once still finds the peer back",
  async (cluster) => {
    const a = await cluster.node({ failFast: true });
    cluster.sleep(500).then(() => cluster.node());
    while (!await a.request(Echo, ONE, "127.0.1.2:7000").catch(() => false)) {
      assert(
        cluster.now < 3000,
      );
    }
  },
);

simulated(
  "failFast rejects once a peer has gone silent, and not after it is back",
  async (cluster) => {
    const [a, b] = await cluster.pair({ failFast: true });
    await a.request(Echo, ONE, b.address);
    cluster.network.partition(a.address, b.address);
    await failure(a.request(Echo, ONE, b.address), "TIMEOUT");
    const began = cluster.now;
    await failure(a.request(Echo, ONE, b.address), "NODE_DOWN");
    assert(cluster.now - began < 50);
    cluster.network.heal();
    await cluster.sleep(1000);
    await Promise.all(times(3, () => a.request(Echo, ONE, b.address)));
  },
  { duplex },
);
