import assert from "node:assert/strict";
import { defineVerb, json, Message, type MessagingOptions, noReply } from "../../mod.ts";
import {
  budgets,
  Echo,
  KiB,
  MiB,
  never,
  ONE,
  outcome,
  simulated,
  type TestNode,
  times,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";

const DOWN = ["127.0.1.98:7000", "127.0.1.99:7000"];
const IGNORE = { onResponse() {}, onFailure() {} };

async function hinting(cluster: VirtualCluster, options: MessagingOptions = {}) {
  const hints: { message: Message; to: string; reason: string }[] = [];
  const a = await cluster.node({
    onHint: (message, to, reason) => hints.push({ message, to, reason }),
    ...options,
  });
  return { a, hints };
}

type Write = (node: TestNode, message: Message, peers: string[]) => unknown;

const WRITES: Record<string, Write> = {
  fanOut: (node, { verb, payload, headers }, peers) =>
    node.fanOut(verb as never, payload as never, peers, { allowHints: true, headers })
      .catch(() => {}),
  sendWriteWithCallback: (node, message, peers) =>
    peers.forEach((peer) => node.sendWriteWithCallback(message, peer, IGNORE, true)),
};

for (const [name, write] of Object.entries(WRITES)) {
  simulated(`a hint of ${name} holds the write as it was sent`, async (cluster) => {
    const Put = defineVerb({ id: 2000, name: "PUT", request: json(), response: json() });
    const { a, hints } = await hinting(cluster);
    const [buffer, row] = [Uint8Array.of(1), { cells: [1] }];
    write(a, Message.out(Work, buffer, { headers: { epoch: "7" } }), DOWN);
    write(a, Message.out(Put, row, { headers: { epoch: "8" } }), [DOWN[0]]);
    buffer[0] = row.cells[0] = 2;
    await cluster.sleep(11_000);
    assert.deepEqual(
      hints.map(({ message, to, reason }) => [message.header("epoch"), to, reason, message.payload])
        .sort(),
      [
        ["7", DOWN[0], "TIMEOUT", ONE],
        ["7", DOWN[1], "TIMEOUT", ONE],
        ["8", DOWN[0], "TIMEOUT", { cells: [1] }],
      ],
    );
    const [first, second] = hints.filter(({ message }) => message.verb.name === Work.name);
    (first.message.payload as Uint8Array).fill(9);
    assert.deepEqual(second.message.payload, ONE);
  });

  simulated(`${name} hints early, and once, at what there is no room to keep`, async (cluster) => {
    const { a, hints } = await hinting(cluster, { limits: { outbound: budgets(MiB, MiB) } });
    const b = await cluster.node();
    b.handle(Work, () => noReply);
    for (let i = 0; i < 50; i++) {
      write(a, Message.out(Work, new Uint8Array(100 * KiB).fill(i)), [b.address]);
      await cluster.sleep(20);
    }
    assert.deepEqual(hints.map(({ reason }) => reason), times(30, () => "OVERLOADED"));
    await cluster.sleep(11_000);
    assert.deepEqual(
      hints.map(({ message }) => (message.payload as Uint8Array)[0]),
      times(50, (i) => i),
    );
  });

  simulated(`${name} has hinted at what is unanswered when shutdown resolves`, async (cluster) => {
    const { a, hints } = await hinting(cluster);
    write(a, Message.out(Work, ONE), DOWN);
    await a.shutdown({ graceful: false });
    assert.deepEqual(hints.map(({ reason }) => reason), ["CLOSED", "CLOSED"]);
  });
}

simulated("the one copy of a fan-out's payload is counted once", async (cluster) => {
  const limits = { outbound: budgets(64 * KiB, MiB, 8 * MiB) };
  const { a, hints } = await hinting(cluster, { limits });
  const peers = await Promise.all(times(3, async () => (await cluster.node()).address));
  await a.fanOut(Echo, new Uint8Array(400 * KiB), peers, { allowHints: true });
  assert.deepEqual(hints.map(({ to, reason }) => `${to} ${reason}`), []);
});

simulated("a handler's fan-out hints at the copies that a shutdown cuts off", async (cluster) => {
  const { a, hints } = await hinting(cluster);
  const caller = await cluster.node();
  a.handle(Work, (payload, parent) => {
    a.fanOut(Echo, payload, DOWN, { allowHints: true, parent }).catch(() => {});
    return never();
  });
  const reply = outcome(caller.request(Work, ONE, a.address));
  await cluster.sleep(100);
  await a.shutdown({ graceful: false });
  await reply;
  assert.deepEqual(hints.map(({ to }) => to).sort(), DOWN);
});

for (const [option, hinted] of [["parent", DOWN], ["signal", []]] as const) {
  const what = hinted.length > 0 ? "hints at its copies" : "gives no hints";
  simulated(`a fan-out that is aborted by its ${option} ${what}`, async (cluster) => {
    const { a, hints } = await hinting(cluster);
    const caller = await cluster.node();
    const controller = new AbortController();
    const { signal } = controller;
    const started = Promise.withResolvers<void>();
    a.handle(Work, (payload, parent) => {
      const options = { allowHints: true, ...option === "parent" ? { parent } : { signal } };
      started.resolve();
      return a.fanOut(Echo, payload, DOWN, options).then(() => ONE);
    });
    const aborted = assert.rejects(caller.request(Work, ONE, a.address, { signal }), /enough/);
    await started.promise;
    controller.abort(new Error("enough"));
    await Promise.all([aborted, cluster.sleep(11_000)]);
    assert.deepEqual(hints.map(({ to }) => to).sort(), hinted);
  }, { duplex: true });
}

simulated("a target is hinted at when its relay refuses the write", async (cluster) => {
  const { a, hints } = await hinting(cluster);
  const [relay, target] = await cluster.pair();
  target.handle(Work, (payload) => payload);
  const params = { forwardTo: [{ address: target.address }] };
  a.sendWriteWithCallback(Message.out(Work, ONE, { params }), relay.address, IGNORE, true);
  await cluster.sleep(11_000);
  assert.deepEqual(hints.map(({ to }) => to), [target.address]);
});
