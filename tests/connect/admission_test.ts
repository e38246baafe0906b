import assert from "node:assert/strict";
import { Message, type PeerIdentity } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { Echo, failure, live, never, Note, ONE, simulated } from "../support/cluster.ts";

const ca = new Identity("cluster CA");
const isMember = ({ certificate }: PeerIdentity) => certificate?.commonName === "member";

const REFUSALS: Record<string, (peer: PeerIdentity) => boolean | Promise<boolean>> = {
  "returns false": isMember,
  "rejects": () => Promise.reject(new Error("no list of members")),
  "returns a value that is only truthy": () => "yes" as never,
};

for (const duplex of [true, false]) {
  const mode = duplex ? "" : ", without duplex";

  for (const [how, authenticate] of Object.entries(REFUSALS)) {
    live(`under TLS nothing leaves for a peer if authenticate ${how}${mode}`, async (cluster) => {
      const a = await cluster.node({ tls: ca.issue("member"), authenticate });
      const revoked = await cluster.node({ tls: ca.issue("revoked") });
      let streams = 0;
      revoked.handleStream("s", () => streams++);
      a.send(Message.out(Note, ONE), revoked.address);
      await failure(
        a.request(Echo, ONE, revoked.address, { failFast: true }),
        "NODE_DOWN",
        /authenticate/,
      );
      await failure(a.openStream("s", revoked.address), "CLOSED", /authenticate/);
      assert.deepEqual([a.metrics().sent, a.seen.connect, streams], [0, [], 0]);
    }, { duplex });
  }

  live(`under TLS a message waits for the verdict on its receiver${mode}`, async (cluster) => {
    const [asked, verdict] = [
      Promise.withResolvers<PeerIdentity>(),
      Promise.withResolvers<boolean>(),
    ];
    const a = await cluster.node({
      tls: ca.issue("member"),
      authenticate: (peer) => (asked.resolve(peer), verdict.promise),
    });
    const [b, c] = await cluster.pair({ tls: ca.issue("other") });
    const reply = a.request(Echo, ONE, b.address);
    const { direction, address, encrypted, certificate } = await asked.promise;
    assert.deepEqual(
      [direction, address, encrypted, certificate?.commonName],
      ["outbound", b.address, true, "other"],
    );
    await c.request(Echo, ONE, b.address);
    assert.equal(a.metrics().sent, 0);
    verdict.resolve(true);
    assert.deepEqual(await reply, ONE);
  }, { duplex });
}

simulated("without TLS a refused peer gets messages, and its replies are not taken", async (c) => {
  const a = await c.node({ authenticate: () => false });
  const b = await c.node();
  let notes = 0;
  b.handle(Note, () => notes++);
  a.send(Message.out(Note, ONE), b.address);
  await failure(a.request(Echo, ONE, b.address), "TIMEOUT");
  assert.equal(notes, 1);
});

simulated("an authenticate that never settles holds up no other peer", async (cluster) => {
  const [stuck, b] = await cluster.pair();
  const a = await cluster.node({
    authenticate: ({ address }) => address === b.address || never(),
  });
  const lost = failure(stuck.request(Echo, ONE, a.address), "TIMEOUT");
  await cluster.sleep(100);
  assert.deepEqual(await b.request(Echo, ONE, a.address, { timeoutMs: 100 }), ONE);
  await lost;
  assert(a.seen.refused.length > 0);
  assert.deepEqual(a.metrics().inbound.map(({ peer }) => peer), [b.address]);
});
