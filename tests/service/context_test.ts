// What a handler's context holds, and what a handler may do with it.

import assert from "node:assert/strict";
import { PeerGroup } from "../../lib/group/mod.ts";
import { Message, RequestFailure, RequestFailureReason } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  budgets,
  failure,
  KiB,
  live,
  Note,
  ONE,
  outcome,
  simulated,
  times,
  Work,
} from "../support/cluster.ts";
import { rig } from "../workers/rig.ts";
import { Do } from "../workers/verbs.ts";

const authority = new Identity("cluster");

live(
  "a handler, its interceptor and a worker can take the certificate and a header from a context",
  async (c) => {
    const { b: node, command } = await rig(c, {}, { tls: authority.issue() });
    const seen: unknown[] = [];
    node.intercept({
      handle: ({ context }, next) => (seen.push(context.certificate?.fingerprint256), next()),
    });
    node.handle(
      Work,
      (
        _,
        { certificate, header },
      ) => (seen.push([certificate?.fingerprint256, header("tenant")]), ONE),
    );
    const clients = times(2, () => c.client({ tls: authority.issue() }));
    const prints = new Set();
    for (const client of [...clients, ...clients]) {
      const options = { headers: { tenant: "blue" } };
      await client.request(Work, ONE, node.address, options);
      const onWorker = await client.request(Do, command("destructure"), node.address, options);
      const [print, onNode] = seen.splice(0);
      assert.match(print as string, /^(\w\w:){31}\w\w$/);
      assert.deepEqual([onNode, onWorker], times(2, () => [print, "blue"]));
      prints.add(print);
    }
    assert.equal(prints.size, 2);
  },
);

simulated("during a graceful shutdown, only a one-way message with a parent leaves", async (c) => {
  const [node, replica] = await c.pair();
  const copies: number[] = [];
  replica.handle(Note, ([copy]) => void copies.push(copy));
  node.handle(Work, async (_, parent) => {
    await c.sleep(100);
    node.notify(Note, Uint8Array.of(1), replica.address);
    // The parent has expired, which does not pass to the message.
    node.notify(Note, Uint8Array.of(2), replica.address, { parent });
    return ONE;
  });
  const call = failure(replica.request(Work, ONE, node.address, { timeoutMs: 80 }), "TIMEOUT");
  await c.sleep(50);
  await Promise.all([node.shutdown(), call]);
  await c.sleep(100);
  assert.deepEqual(copies, [2]);
  assert.throws(() => replica.notify(Note, ONE, node.address, { parent: {} as never }), /parent/);
});

for (const way of ["notify", "sendWithCallback"]) {
  simulated(
    `a send interceptor that declines in ${way} does not decline for the handler`,
    async (c) => {
      const nodes = await c.pair();
      let changes = 0;
      for (const node of nodes) {
        node.intercept({
          send: () => assert.fail(RequestFailure.declined(RequestFailureReason.CLOSED)),
        });
        node.handle(Work, () => {
          changes++;
          if (way === "notify") node.notify(Note, ONE, "127.0.9.9:7000");
          else {node.sendWithCallback(Message.out(Work, ONE), "127.0.9.9:7000", {
              onResponse() {},
              onFailure() {},
            });}
          return ONE;
        });
      }
      const group = new PeerGroup(c.client(), nodes.map(({ address }) => address));
      const { mayHaveRun } = await failure(group.request(Work, ONE), "UNKNOWN");
      assert.deepEqual([changes, mayHaveRun], [1, true]);
    },
    { duplex: true },
  );
}

for (const graceMs of [5000, 150]) {
  simulated(
    `ready with a parent waits during a grace of ${graceMs} ms, and no longer`,
    async (c) => {
      const [node, replica] = [
        await c.node({ limits: { outbound: budgets(8 * KiB, 0) } }),
        await c.node(),
      ];
      let copies = 0;
      replica.handle(Note, () => void copies++);
      const ended = new Promise((resolve) =>
        node.handle(Work, async (_, parent) => {
          await c.sleep(100);
          await failure(node.ready(replica.address), "CLOSED");
          // With the short grace period, the queue never drains.
          const to = graceMs === 150 ? "127.0.9.9:7000" : replica.address;
          const copy = async () => {
            for (let left = 50; left > 0; left--) {
              await node.ready(to, { parent });
              node.notify(Note, new Uint8Array(KiB), to, { parent });
            }
          };
          resolve(await outcome(copy()));
          return ONE;
        })
      );
      const call = outcome(replica.request(Work, ONE, node.address));
      await c.sleep(50);
      await Promise.all([node.shutdown({ timeoutMs: graceMs }), call, c.sleep(500)]);
      assert.deepEqual([await ended, copies], graceMs === 150 ? ["CLOSED", 0] : ["OK", 50]);
    },
  );
}
