// A client's group calls two forwarders, whose handlers pass on what a backend answers.

import assert from "node:assert/strict";
import { PeerGroup } from "../../lib/group/mod.ts";
import { type HandlerContext, RequestFailure, RequestFailureReason } from "../../mod.ts";
import {
  failure,
  Note,
  ONE,
  simulated,
  type TestNode,
  type VirtualCluster,
  Work,
} from "../support/cluster.ts";
import { decline, Get, Put, rig, Watch } from "./rig.ts";

const { CLOSED, INVALID_ROUTING, NODE_DOWN, UNKNOWN } = RequestFailureReason;
const DUPLEX = { duplex: true };

type Forward = (node: TestNode, parent: HandlerContext, backend: string) => Promise<unknown>;

/** Each forwarder's handler does `forward`, and throws what `forwarded` makes of its failure. */
async function forwarders(c: VirtualCluster, forward: Forward) {
  const backend = await rig(c, 1);
  const [nodes, entered] = [await c.pair(), [] as string[]];
  for (const node of nodes) {
    node.handle(Work, async (_, parent) => {
      entered.push(node.address);
      try {
        return await forward(node, parent, backend.nodes[0].address), ONE;
      } catch (error) {
        throw RequestFailure.forwarded(error);
      }
    });
  }
  const client = await c.node();
  const group = new PeerGroup(client, nodes.map(({ address }) => address));
  return { backend, client, group, entered };
}

const put: Forward = (node, parent, backend) => node.request(Put, "", backend, { parent });

for (const mayHaveRun of [false, true]) {
  simulated(`a forwarded failure keeps its fields, and mayHaveRun ${mayHaveRun}`, async (c) => {
    const { backend, group, entered } = await forwarders(c, put);
    const fields = { code: "MOVED", details: { to: 7 } };
    backend.acts[0] = () => {
      if (mayHaveRun) throw new RequestFailure(INVALID_ROUTING, "not mine", fields);
      throw RequestFailure.declined(INVALID_ROUTING, "not mine", fields);
    };
    const error = await failure(group.request(Work, ONE), "INVALID_ROUTING", /not mine/);
    assert.deepEqual(
      [error.code, error.details, error.mayHaveRun, error.peer, entered.length],
      ["MOVED", { to: 7 }, mayHaveRun, entered.at(-1), mayHaveRun ? 1 : 2],
    );
  });
}

/** In each, `Put` may run, and the failure that is forwarded is that of a `Get` which has not. */
const SIBLINGS: Record<string, Forward> = {
  "has been answered": async (node, parent, to) => {
    await put(node, parent, to);
    await node.request(Get, "", to, { parent });
  },
  "is still pending": (node, parent, to) =>
    Promise.all([put(node, parent, to), node.request(Get, "", to, { parent })]),
  "went through a group": async (node, parent, to) => {
    using group = new PeerGroup(node, [to]);
    await group.request(Put, "", { parent });
    await group.request(Get, "", { parent });
  },
  "was a fan-out": async (node, parent, to) => {
    await node.fanOut(Put, "", [to], { parent });
    await node.request(Get, "", to, { parent });
  },
  "was the only one with a parent": async (node, parent, to) => {
    await put(node, parent, to);
    await node.request(Get, "", to);
  },
  "was a subscription": async (node, parent, to) => {
    for await (const _ of node.subscribe(Watch, "", to, { parent })) break;
    await node.request(Get, "", to, { parent });
  },
  "was a one-way message": async (node, parent, to) => {
    node.notify(Note, ONE, to, { parent });
    await node.request(Get, "", to, { parent });
  },
  "was a broadcast": async (node, parent, to) => {
    node.broadcast(Note, ONE, [to], { parent });
    await node.request(Get, "", to, { parent });
  },
  "waits for a group's lookup": (node, parent, to) => {
    const group = new PeerGroup(node, { name: "later:7000" });
    return Promise.all([group.request(Put, "", { parent }), node.request(Get, "", to, { parent })]);
  },
};
for (const [how, forward] of Object.entries(SIBLINGS)) {
  simulated(`a forwarder is not repeated if another of its calls ${how}`, async (c) => {
    const { backend, group, entered } = await forwarders(c, forward);
    backend.nodes[0].intercept({
      handle: ({ verb }, next) => verb === Get ? decline(UNKNOWN) : next(),
    });
    assert((await failure(group.request(Work, ONE), "UNKNOWN", /not now/)).mayHaveRun);
    assert.equal(entered.length, 1);
  }, DUPLEX);
}

simulated("a forwarder is repeated if its one-way message was refused", async (c) => {
  const { backend, group, entered } = await forwarders(c, (node, parent, to) => {
    assert(!node.notify(Note, "no bytes" as never, to, { parent }));
    return put(node, parent, to);
  });
  backend.acts[0] = () => decline(UNKNOWN);
  assert(!(await failure(group.request(Work, ONE), "UNKNOWN")).mayHaveRun);
  assert.equal(entered.length, 2);
}, DUPLEX);

simulated("a forwarder is repeated if none of its calls has run", async (c) => {
  const { backend, group, entered } = await forwarders(c, async (node, parent, to) => {
    await put(node, parent, to).catch(() => {});
    await new PeerGroup(node, [to]).request(Put, "", { parent });
  });
  backend.acts[0] = () => backend.runs.length <= 2 && decline(UNKNOWN);
  await group.request(Work, ONE);
  assert.equal(entered.length, 2);
}, DUPLEX);

for (const reason of [NODE_DOWN, CLOSED]) {
  simulated(`a forwarded ${reason} does not make the forwarder seem down`, async (c) => {
    const { backend, group, entered } = await forwarders(
      c,
      (node, parent, to) => node.request(Put, "", to, { parent, failFast: true }),
    );
    if (reason === NODE_DOWN) await backend.crash(0);
    else backend.acts[0] = () => decline(reason);
    const began = c.now;
    for (let i = 0; i < 3; i++) await failure(group.request(Work, ONE, { key: "k" }), reason);
    assert.deepEqual(entered.splice(0), Array(3).fill(group.peersFor("k")[0]));
    await failure(group.request(Work, ONE), reason);
    assert.deepEqual([entered.length, c.now - began < 500], [2, true]);
  });
}

simulated("an overload behind forwarders is not fed by retries", async (c) => {
  const { backend, group } = await forwarders(c, put);
  backend.acts[0] = () => decline();
  for (let i = 0; i < 100; i++) await failure(group.request(Work, ONE), "OVERLOADED");
  assert(backend.runs.length <= 100 + 10 + 5, `${backend.runs.length}`);
}, DUPLEX);

simulated("any other error is returned unchanged, and stays private", async (c) => {
  const secret = new Error("secret");
  for (const value of [secret, undefined, "text"]) {
    assert.equal(RequestFailure.forwarded(value), value);
  }
  const { group } = await forwarders(c, () => Promise.reject(secret));
  assert((await failure(group.request(Work, ONE), "UNKNOWN", /the handler threw/)).mayHaveRun);
}, DUPLEX);

for (const wrote of [false, true]) {
  simulated(
    `a feed's handler forwards a refusal, ${wrote ? "after" : "before"} a write`,
    async (c) => {
      const [backend, gateway] = [await rig(c, 1), await c.node()];
      const [to, shards] = [backend.nodes[0].address, new PeerGroup(gateway, backend.group.peers)];
      backend.acts[0] = () => backend.runs.at(-1)!.call === "watch" && decline(INVALID_ROUTING);
      gateway.handleFeed(Watch, async function* (_, parent) {
        try {
          if (wrote) {
            await gateway.request(Put, "", to, {
              parent: { timeLeftMs: 1000, signal: parent.signal } as HandlerContext,
            });
          }
          yield* shards.subscribe(Watch, "watch", { parent });
        } catch (error) {
          throw RequestFailure.forwarded(error);
        }
      });
      const feed = backend.client.subscribe(Watch, "", gateway.address);
      assert.equal((await failure(feed.next(), "INVALID_ROUTING")).mayHaveRun, wrote);
    },
    DUPLEX,
  );
}

for (const path of ["request", "feed"]) {
  simulated(
    `a ${path}'s forwarded decline ejects no forwarder, and is retried in budget`,
    async (c) => {
      const { client, group, nodes, acts, runs, row } = await rig(c, 4);
      const theirs = new RequestFailure(UNKNOWN, "quota", {
        mayHaveRun: false,
        peer: "10.9.9.9:1",
      });
      acts.fill(() => Promise.reject(RequestFailure.forwarded(theirs)));
      await Promise.all(
        nodes.map(({ address }) => client.request(Put, "", address).catch(() => {})),
      );
      runs.length = 0;
      for (let i = 0; i < 100; i++) {
        const call = path === "feed" ? group.subscribe(Watch, "").next() : group.request(Put, "");
        await failure(call, "UNKNOWN", /quota/);
      }
      assert(runs.length > 100 && runs.length <= 115, `${runs.length} attempts`);
      assert.equal(row().available, 4);
    },
    DUPLEX,
  );
}
