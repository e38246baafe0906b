import assert from "node:assert/strict";
import { type Message, noReply } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  Echo,
  failure,
  live,
  MiB,
  Note,
  ONE,
  simulated,
  times,
  Urgent,
  Work,
} from "../support/cluster.ts";
import { pathOf, run } from "../support/process.ts";

const duplex = true;

simulated(
  "a client has one name on all its connections, which no other shares",
  async (cluster) => {
    const b = await cluster.node();
    const names: string[] = [];
    b.inboundSink.add((_, from) => names.push(from) > 0);
    b.handleStream("s", ({ peer, writable }) => (names.push(peer), writable.close()));
    for (const client of times(2, () => cluster.client(cluster.host(9)))) {
      await client.request(Urgent, "", b.address);
      await client.request(Echo, new Uint8Array(MiB), b.address);
      client.notify(Note, ONE, b.address);
      await client.closeOutbound(b.address);
      await client.fanOut(Echo, ONE, [b.address]);
      await Array.fromAsync((await client.openStream("s", b.address)).readable);
    }
    assert.deepEqual(names, [...times(4, () => names[0]), ...times(4, () => names[4])]);
    assert.notEqual(names[0], names[4]);
  },
  { duplex },
);

simulated("nothing but replies can be sent to a client", async (cluster) => {
  const [a, b] = [cluster.client(), await cluster.node()];
  await a.request(Echo, ONE, b.address);
  const [{ peer }, began] = [b.in, cluster.now];
  assert.equal(
    (await failure(b.request(Echo, ONE, peer), "NODE_DOWN", /does not listen/)).mayHaveRun,
    false,
  );
  await failure(b.openStream("s", peer), "NODE_DOWN");
  assert.deepEqual([b.notify(Note, ONE, peer), cluster.now], [false, began]);
}, { duplex });

simulated("a client gets a reply that is sent later with responseWith", async (cluster) => {
  const [a, b] = [cluster.client(), await cluster.node()];
  const asked = Promise.withResolvers<Message>();
  b.handle(Work, (_, { message }) => (asked.resolve(message), noReply));
  const request = a.request(Work, ONE, b.address);
  const message = await asked.promise;
  cluster.network.connections[0].reset();
  await cluster.sleep(1000);
  assert(b.send(message.responseWith(new Uint8Array(MiB)), message.from!));
  assert.equal((await request).length, MiB);
}, { duplex });

simulated(
  "a client that listens later keeps its replies, and is then known by its address",
  async (cluster) => {
    const [a, b] = [cluster.client(), await cluster.node()];
    const names: string[] = [];
    b.handle(
      Work,
      (_, { from }) => (names.push(from), cluster.sleep(100).then(() => new Uint8Array(MiB))),
    );
    const before = a.request(Work, ONE, b.address);
    await cluster.sleep(50);
    await a.listen();
    await Promise.all([before, a.request(Work, ONE, b.address)]);
    assert.deepEqual(
      names.map((name) => name === a.address),
      [false, true],
    );
    await b.request(Echo, ONE, a.address);
  },
  { duplex },
);

simulated(
  "a request that waits for a peer keeps waiting when its client begins to listen",
  async (cluster) => {
    const [a, b] = [cluster.client(), await cluster.node()];
    await a.request(Echo, ONE, b.address);
    await b.shutdown();
    const request = a.request(Echo, ONE, b.address);
    cluster.sleep(500).then(() => cluster.node(cluster.host(2)));
    await a.listen();
    assert.deepEqual(await request, ONE);
  },
  { duplex },
);

simulated(
  "a client that reaches a peer without duplex fails at once, until it listens",
  async (cluster) => {
    const [a, b] = [cluster.client(), await cluster.node({ duplex: false })];
    for (let i = 0; i < 10; i++) {
      const began = cluster.now;
      const error = await failure(a.request(Echo, ONE, b.address), "CLOSED", /listen\(\)/);
      assert(
        !error.mayHaveRun && cluster.now - began < 50,
        `try ${i} took ${cluster.now - began} ms`,
      );
    }
    await a.listen();
    assert.deepEqual(await a.request(Echo, ONE, b.address), ONE);
  },
  { duplex },
);

simulated("clients that have ended leave no rows, and each is reported once", async (cluster) => {
  const b = await cluster.node();
  for (const graceful of [true, false]) {
    const a = cluster.client();
    await a.request(Echo, new Uint8Array(MiB), b.address);
    await a.request(Urgent, "", b.address);
    await a.shutdown({ graceful });
  }
  await cluster.sleep(10_000);
  assert.deepEqual([b.metrics().inbound, b.metrics().outbound], [[], []]);
  assert.deepEqual([b.seen.peerUp.length, b.seen.peerDown.length], [2, 2]);
}, { duplex });

simulated("a client that ends while its handler runs leaves no rows", async (cluster) => {
  const [a, b] = [cluster.client(), await cluster.node()];
  b.handle(Note, () => cluster.sleep(100));
  a.notify(Note, ONE, b.address);
  await a.shutdown();
  await cluster.sleep(130_000);
  assert.equal(b.metrics().processed, 1);
  assert.deepEqual([...b.metrics().inbound, ...b.metrics().outbound].map(({ peer }) => peer), []);
}, { duplex });

for (
  const [name, options] of Object.entries({
    "plain TCP": {},
    TLS: { tls: new Identity("authority").issue() },
  })
) {
  live(
    `a client's process stays while it waits or sends over ${name}, and then ends by itself`,
    async (cluster) => {
      const b = await cluster.node(options);
      const script = (action: string) =>
        run(Deno.execPath(), [
          "run",
          "-q",
          "--allow-net",
          pathOf("tests/service/client_process.ts"),
          action,
          b.address,
          JSON.stringify(options),
        ], { signal: AbortSignal.timeout(20_000) });
      const noted = new Promise<Uint8Array>((resolve) => b.handle(Note, resolve));
      let second;
      // The first process has to wait until the second has exited.
      b.handle(Work, () => (second = script("notify")).then(() => noted));
      assert.deepEqual([await script("request"), await second], [{
        code: 0,
        stdout: "7\n",
        stderr: "",
      }, { code: 0, stdout: "", stderr: "" }]);
    },
  );
}
