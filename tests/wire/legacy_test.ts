import assert from "node:assert/strict";
import {
  type Codec,
  defineVerb,
  json,
  Message,
  RequestFailure,
  RequestFailureReason,
} from "../../mod.ts";
import {
  assertBytes,
  budgets,
  Echo,
  failure,
  KiB,
  MiB,
  Note,
  ONE,
  randomBytes,
  simulated,
  textBytes,
  times,
  Urgent,
  Work,
} from "../support/cluster.ts";

const ANY = { acceptVersions: { min: 10, max: 13 } };
const upTo = (max: number) => ({ acceptVersions: { min: 10, max } });

/** A codec whose output depends on the messaging version, in both its content and its length. */
const versioned: Codec<number> = {
  encode: (_, out) => out.writeBytes(new Uint8Array(out.version)),
  decode: (input) => input.readBytes(input.version).length,
};
const Version = defineVerb({
  id: 2000,
  name: "VERSION",
  request: versioned,
  response: json<number>(),
});

for (const max of [10, 11]) {
  for (const framing of ["crc", "lz4"] as const) {
    simulated(
      `version ${max} with ${framing} carries requests, headers, failures and large messages`,
      async (cluster) => {
        const nodes = [
          await cluster.node({ ...ANY, framing }),
          await cluster.node({ ...upTo(max), framing }),
        ];
        for (const [from, to] of [nodes, nodes.toReversed()]) {
          for (
            const payload of [0, 1, 20 * KiB, 32 * KiB, 65_500, 131_071, MiB].flatMap((
              size,
            ) => [textBytes(size), randomBytes(size)])
          ) {
            assertBytes(await from.request(Echo, payload, to.address), payload);
          }
          to.handle(
            Work,
            (_, context) =>
              Promise.reject(
                new RequestFailure(RequestFailureReason.INCOMPATIBLE_SCHEMA, context.header("why")),
              ),
          );
          await failure(
            from.request(Work, ONE, to.address, { headers: { why: "because" } }),
            "INCOMPATIBLE_SCHEMA",
            /because/,
          );
          assert.equal(await from.request(Urgent, "x", to.address), "x");
          assert(from.seen.connect.every(({ version }) => version === max));
        }
      },
      { maxChunkBytes: 9000 },
    );
  }
}

simulated(
  "an old peer is refused at once by default, with an event that names both ranges",
  async (cluster) => {
    const node = await cluster.node();
    const old = await cluster.node(upTo(11));
    old.send(Message.out(Note, ONE), node.address);
    const { reason, error } = await node.next("refused");
    assert.deepEqual([reason, cluster.now < 10], ["version", true]);
    assert.match(error.message, /versions 11 to 11 and this node accepts 12 to 13/);
  },
);

simulated(
  "queued messages go out in whichever version is agreed, as the peer restarts newer and older",
  async (cluster) => {
    const node = await cluster.node(ANY);
    for (
      const acceptVersions of [{ min: 10, max: 10 }, { min: 13, max: 13 }, { min: 10, max: 11 }, {
        min: 10,
        max: 12,
      }, { min: 10, max: 10 }]
    ) {
      const replies = Promise.all(times(3, () => node.request(Version, 0, "127.0.1.50:7000")));
      await using peer = await cluster.node({ ...cluster.host(50), acceptVersions });
      peer.handle(Version, (version) => version);
      assert.deepEqual(await replies, times(3, () => acceptVersions.max));
      assert.equal(node.versions.get(peer.address), acceptVersions.max);
      await peer.shutdown();
      await cluster.sleep(10);
    }
  },
);

simulated("permits, expiry, size limits and metrics hold at version 10", async (cluster) => {
  const a = await cluster.node(upTo(10));
  const b = await cluster.node({ ...ANY, limits: { inbound: budgets(16 * KiB, 64 * KiB) } });
  const Short = defineVerb({ id: 2000, name: "SHORT", request: Echo.codec, timeoutMs: 500 });
  let runs = 0;
  b.handle(Short, () => (runs++, cluster.sleep(1000)));
  await failure(a.request(Echo, new Uint8Array(MiB), b.address), "TOO_LARGE");
  times(10, () => a.send(Message.out(Short, new Uint8Array(15 * KiB)), b.address));
  await cluster.sleep(100);
  assert(b.in.usingBytes <= 80 * KiB && b.in.throttledCount === 1);
  await cluster.sleep(2000);
  assert.deepEqual([runs, b.in.expiredCount, b.in.errorCount, b.in.receivedCount], [
    5,
    5,
    1,
    a.out.sentCount,
  ]);
});

simulated(
  "a damaged legacy LZ4 block closes the connection, and delivers nothing",
  async (cluster) => {
    const [a, b] = await cluster.pair({ ...upTo(11), framing: "lz4" });
    await a.request(Echo, ONE, b.address);
    cluster.network.connections[0].tap = (bytes) => bytes[bytes.length - 1] ^= 1;
    await failure(a.request(Echo, textBytes(5000), b.address, { timeoutMs: 100 }), "TIMEOUT");
    assert.deepEqual([b.in.processedCount, b.in.corruptFramesUnrecovered], [1, 1]);
    await a.request(Echo, ONE, b.address);
  },
);
