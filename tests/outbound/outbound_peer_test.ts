import assert from "node:assert/strict";
import { Message, type MessageParams } from "../../mod.ts";
import { Echo, ONE, simulated, times } from "../support/cluster.ts";

const FOR_EVER = 2 ** 31 - 1;

const WAYS: Record<string, (address: string) => MessageParams> = {
  replies: (respondTo) => ({ respondTo }),
  "forwarded copies": (address) => ({ forwardTo: [{ address }] }),
};

for (const [what, paramsFor] of Object.entries(WAYS)) {
  for (const silent of [false, true]) {
    const dead = silent ? "silent" : "dead";
    simulated(`${what} for ${dead} addresses make way, and are freed in time`, async (cluster) => {
      const a = await cluster.node({ limits: { maxPeers: 4 }, timeouts: { idleMs: 60_000 } });
      const [member, healthy] = await cluster.pair();
      for (const host of times(8, (i) => `127.0.2.${i + 1}`)) {
        if (silent) cluster.network.partition("127.0.1.1", host);
        const params = paramsFor(`${host}:7000`);
        member.send(Message.out(Echo, ONE, { timeoutMs: FOR_EVER, params }), a.address);
      }
      await cluster.sleep(10_000);
      const rows = () => a.metrics().outbound.filter(({ peer }) => peer.startsWith("127.0.2."));
      assert(rows().length > 0 && rows().length <= 4);
      assert.deepEqual(await a.request(Echo, ONE, healthy.address), ONE);
      await cluster.sleep(120_000);
      assert.deepEqual(rows(), []);
    });
  }
}

simulated("the application's own message keeps a peer that is down in the table", async (c) => {
  const a = await c.node({ limits: { maxPeers: 1 } });
  const [late, other] = [c.client(), await c.node()];
  const reply = a.request(Echo, ONE, "127.0.1.2:7000");
  await c.sleep(1000);
  assert.equal(a.send(Message.out(Echo, ONE), other.address), false);
  await late.listen();
  assert.deepEqual(await reply, ONE);
});

simulated("replies to a caller that has died are freed, however long they live", async (c) => {
  const caller = await c.mortal();
  const b = await c.node({ timeouts: { idleMs: 60_000 } });
  b.intercept({ handle: (_, next) => c.sleep(1000).then(next) });
  caller.send(Message.out(Echo, ONE, { timeoutMs: FOR_EVER }), b.address);
  await c.sleep(100);
  await caller.kill();
  await c.sleep(2000);
  assert.equal(b.out.pendingCount, 1);
  await c.sleep(300_000);
  assert.deepEqual([b.metrics().outbound, b.metrics().inbound], [[], []]);
});
