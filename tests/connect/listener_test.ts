import assert from "node:assert/strict";
import { Message, type PeerIdentity, type Transport } from "../../mod.ts";
import { Echo, failure, live, never, Note, simulated, times, Urgent } from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";
import { hex } from "../support/wire.ts";

live("an HTTP request is turned away, and other peers carry on", async (cluster) => {
  const [a, b] = await cluster.pair();
  await a.request(Urgent, "", b.address);
  const socket = await new Mock(cluster).connect(b.address);
  await socket.write(new TextEncoder().encode("GET / HTTP/1.1\r\n\r\n"));
  assert.equal(await socket.drain(), 0);
  await a.request(Urgent, "", b.address);
  assert.match(
    b.seen.refused[0].error.message,
    /does not speak this protocol: it began with the bytes 47455420/,
  );
  assert.deepEqual([b.metrics().refused.handshake, b.seen.disconnect], [1, []]);
});

simulated(
  "silent sockets hold up no peer, make way at the limit, and close at the deadline",
  async (cluster) => {
    const [a, b] = await cluster.pair({ limits: { maxPendingHandshakes: 10 } });
    const mock = new Mock(cluster);
    const closedAt = times(
      20,
      () =>
        mock.connect(b.address).then((socket) => socket.drain()).then(() =>
          Math.round(cluster.now / 1000)
        ),
    );
    await cluster.sleep(10);
    await a.request(Urgent, "", b.address, { timeoutMs: 20 });
    assert.deepEqual(
      await Promise.all(closedAt),
      times(20, (i) => i < 11 ? 0 : 5),
    );
    assert.deepEqual([b.metrics().refused.limit, b.metrics().refused.handshake], [11, 9]);
  },
);

for (const limit of ["maxConnections", "maxPeers"]) {
  simulated(
    `past limits.${limit} a peer is refused at once, until there is room`,
    async (cluster) => {
      const node = await cluster.node({ limits: { [limit]: 2 } });
      const first = await new Mock(cluster).dial(node.address);
      await new Mock(cluster).dial(node.address);
      await assert.rejects(new Mock(cluster).dial(node.address));
      assert.match(
        node.seen.refused[0].error.message,
        new RegExp(`limits.${limit} has been reached`),
      );
      assert(cluster.now < 20 && node.metrics().refused.limit === 1);
      first.close();
      await new Mock(cluster).dial(node.address);
    },
  );
}

simulated("past limits.maxConnectionsPerPeer the oldest connection makes way", async (cluster) => {
  const node = await cluster.node({ limits: { maxConnectionsPerPeer: 3 } });
  const mock = new Mock(cluster);
  for (let i = 0; i < 4; i++) await mock.dial(node.address);
  await mock.sockets[0].drain();
  assert.deepEqual([node.seen.disconnect.length, node.metrics().refused.limit], [1, 1]);
});

simulated(
  "too many headers, or too many bytes of them, fail that message on either side",
  async (cluster) => {
    const strict = await cluster.node({ limits: { maxParams: 4, maxHeaderBytes: 1000 } });
    const lax = await cluster.node();
    for (const [from, to] of [[strict, lax], [lax, strict]]) {
      const ask = (headers: Record<string, string>) =>
        from.request(Urgent, "", to.address, { headers });
      await failure(
        ask(Object.fromEntries(times(5, (i) => [`h${i}`, ""]))),
        "TOO_LARGE",
        /limits.maxParams is 4/,
      );
      await failure(ask({ h: "x".repeat(1000) }), "TOO_LARGE", /limits.maxHeaderBytes is 1000/);
      await ask({ h: "x".repeat(900) });
    }
    assert.equal(strict.dropped("TOO_LARGE"), 4);
  },
);

simulated(
  "a peer that authenticate refuses runs no handler and is never dialled",
  async (cluster) => {
    const asked: PeerIdentity[] = [];
    const verdicts = [
      () => false,
      () => "yes",
      () => assert.fail("broken"),
      () => Promise.reject(),
      never,
      () => cluster.sleep(5).then(() => true),
    ];
    let verdict: () => unknown;
    const node = await cluster.node({
      authenticate: (peer) => (asked.push(peer), verdict() as boolean),
    });
    for (verdict of verdicts) {
      assert.deepEqual([node.metrics().processed, node.metrics().outbound], [0, []]);
      await using peer = await cluster.node();
      const request = peer.request(Urgent, "", node.address);
      await (verdict === verdicts.at(-1) ? request : failure(request, "TIMEOUT", /handshake/));
      assert.equal(asked.at(-1)!.address, peer.address);
      assert.match(
        asked.at(-1)!.remoteAddress,
        new RegExp(`^${peer.address.split(":")[0]}:\\d{5}$`),
      );
    }
    assert(node.metrics().refused.authentication >= 4);
  },
);

simulated(
  "an unspecified or multicast address is never dialled, wherever a peer puts it",
  async (cluster) => {
    const node = await cluster.node();
    const mock = new Mock(cluster);
    for (
      const from of [
        "0.0.0.0:7000",
        "224.0.0.1:7000",
        "255.255.255.255:7000",
        "[::]:7000",
        "[ff02::1]:7000",
        "127.0.1.9:0",
      ]
    ) {
      await assert.rejects(mock.dial(node.address, { from }));
    }
    const socket = await mock.dial(node.address);
    await socket.send(
      { verb: Echo.id, flags: 0, params: [[1, hex("06 E0000001 1B58")]] },
      { verb: Echo.id, flags: 0, params: [[0, hex("01 06 00000000 1B58 01")]] },
    );
    await cluster.sleep(10);
    assert.deepEqual([
      node.metrics().outbound,
      node.in.errorCount,
      node.metrics().refused.handshake,
    ], [[], 2, 6]);
    assert.throws(() => node.send(Message.out(Note, hex("")), "224.0.0.1:7000"), /multicast/);
  },
);

simulated("accepting resumes after an error, without spinning", async (cluster) => {
  const host = cluster.place();
  const listen: Transport["listen"] = async (address) => {
    const listener = await host.transport.listen(address);
    return {
      ...listener,
      accept: () =>
        cluster.now < 3000 ? Promise.reject(new Error("Too many open files")) : listener.accept(),
    };
  };
  const node = await cluster.node({ ...host, transport: { ...host.transport, listen } });
  await (await cluster.node()).request(Urgent, "", node.address);
  assert(node.seen.acceptError.length > 1 && node.seen.acceptError.length < 15);
});
