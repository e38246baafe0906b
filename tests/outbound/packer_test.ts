// A send on an idle connection bypasses the queue. These tests check that this is not observable.

import assert from "node:assert/strict";
import { Message } from "../../mod.ts";
import {
  assertBytes,
  budgets,
  Echo,
  KiB,
  Note,
  ONE,
  randomBytes,
  simulated,
  type TestNode,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

/** Connects `a` to a new node that records the `Note` messages that it receives. */
async function receiver(cluster: VirtualCluster, a: TestNode) {
  const b = await cluster.node();
  const notes: { payload: Uint8Array; timeLeftMs: number }[] = [];
  b.handle(Note, (payload, { timeLeftMs }) => void notes.push({ payload, timeLeftMs }));
  await a.request(Echo, ONE, b.address);
  return { b, notes };
}

simulated("order holds when some sends of a burst must queue and others not", async (cluster) => {
  const [a, b] = await cluster.pair();
  const seen: Uint8Array[] = [];
  b.handle(Work, (payload) => (seen.push(payload), ONE));
  await a.request(Echo, ONE, b.address);
  const { signal } = new AbortController();
  // These follow in order: an abortable request, a full batch, and a message larger than a batch.
  for (const [signalAt, size, largeAt] of [[3, 10, -1], [-1, KiB, -1], [-1, 10, 3]]) {
    const sent = times(40, (i) => randomBytes(i === largeAt ? 30 * KiB : size, i));
    await Promise.all(
      sent.map((payload, i) =>
        a.request(Work, payload, b.address, i === signalAt ? { signal } : {})
      ),
    );
    assert.equal(seen.length, sent.length);
    seen.splice(0).forEach((payload, i) => assertBytes(payload, sent[i]));
  }
});

simulated(
  "a long event-loop iteration counts against what was sent at its start",
  async (cluster) => {
    const a = await cluster.blockingNode();
    const { b, notes } = await receiver(cluster, a);
    for (const timeoutMs of [100, 1000]) a.send(Message.out(Note, ONE, { timeoutMs }), b.address);
    a.block(300);
    await cluster.sleep(50);
    assert.deepEqual(notes.map(({ timeLeftMs }) => Math.round(timeLeftMs)), [700]);
    assert.equal(a.out.expiredCount, 1);
  },
);

simulated(
  "an iteration adds at most a thousandth, or 10 ms, to a message's timeout",
  async (cluster) => {
    const a = await cluster.blockingNode();
    const { b, notes } = await receiver(cluster, a);
    for (const [timeoutMs, turnMs] of [[100, 2], [4000, 5], [60_000, 11]]) {
      // Its neighbours could have waited for longer.
      for (const life of [90_000, timeoutMs, 90_000]) {
        a.send(Message.out(Note, ONE, { timeoutMs: life }), b.address);
      }
      a.block(turnMs);
      await cluster.sleep(50);
      assert.equal(Math.round(notes.splice(0)[1].timeLeftMs), timeoutMs - turnMs);
    }
  },
);

simulated("a slow handler's expired reply stays, even behind a fresh message", async (cluster) => {
  const a = await cluster.blockingNode();
  const { b, notes } = await receiver(cluster, a);
  a.handle(Work, () => {
    a.block(300);
    a.send(Message.out(Note, ONE), b.address);
    return ONE;
  });
  await assert.rejects(b.request(Work, ONE, a.address, { timeoutMs: 100 }), /TIMEOUT/);
  assert.deepEqual([notes.length, a.out.expiredCount], [1, 1]);
});

simulated("what was sent just before an interrupt goes on the new socket", async (cluster) => {
  const a = await cluster.blockingNode();
  const { b, notes } = await receiver(cluster, a);
  for (const sizes of [[100], [100, 30 * KiB, 200]]) {
    for (const size of sizes) a.send(Message.out(Note, randomBytes(size)), b.address);
    a.interruptOutbound(b.address);
    await cluster.sleep(100);
    assert.deepEqual(notes.splice(0).map(({ payload }) => payload.length), sizes);
  }
  assert.equal(a.out.successfulConnectionAttempts, 3);
});

simulated("without yielding, messages that have expired make room", async (cluster) => {
  const limits = { outbound: budgets(8 * KiB, 0) };
  const a = await cluster.blockingNode({ limits });
  const { b, notes } = await receiver(cluster, a);
  const send = () => a.send(Message.out(Note, randomBytes(3 * KiB), { timeoutMs: 100 }), b.address);
  assert.deepEqual([send(), send()], [true, true]);
  a.block(200);
  assert.deepEqual([send(), send(), send()], [true, true, false]);
  await cluster.sleep(50);
  assert.deepEqual([notes.length, a.out.expiredCount], [2, 2]);
});
