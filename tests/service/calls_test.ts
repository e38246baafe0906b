import assert from "node:assert/strict";
import { MessagingService, QuorumFailure } from "../../mod.ts";
import { Echo, Note, ONE, simulated, type VirtualCluster, Work } from "../support/cluster.ts";
import { test } from "../support/test.ts";

/** Nodes that give these votes, 10 ms apart. The first is also called `first.test`. */
async function voters(cluster: VirtualCluster, ...votes: (number | Error)[]) {
  const peers: string[] = [];
  for (const [i, vote] of votes.entries()) {
    const node = await cluster.node();
    node.handle(
      Work,
      () =>
        cluster.sleep(10 * i).then(() =>
          vote instanceof Error ? Promise.reject(vote) : Uint8Array.of(vote)
        ),
    );
    peers.push(node.address);
  }
  cluster.network.setName("first.test", peers[0].split(":")[0]);
  return { a: await cluster.node(), peers };
}

const accept = ([vote]: Uint8Array) => vote === 1;

simulated("only the replies that accept takes count toward a quorum", async (cluster) => {
  const { a, peers } = await voters(cluster, 0, 1, 1);
  const replies = await a.fanOut(Work, ONE, peers, { required: "quorum", accept });
  assert.deepEqual(replies.map(({ peer }) => peer), peers.slice(1));
  const [only] = await a.fanOut(Work, ONE, peers, {
    required: 1,
    accept: (_, peer) => peer === peers[2],
  });
  assert.equal(only.peer, peers[2]);
});

simulated("two votes against end a quorum of three without the third", async (cluster) => {
  const { a, peers } = await voters(cluster, 0, 0);
  const error = await a.fanOut(Work, ONE, [...peers, "127.0.1.9:7000"], {
    required: "quorum",
    accept,
  }).catch((error) => error);
  assert(error instanceof QuorumFailure && cluster.now < 100);
  assert.deepEqual([error.rejected.map(({ peer }) => peer), error.replies, error.failures.size], [
    peers,
    [],
    0,
  ]);
});

simulated("an accept that throws, or is async, fails that peer", async (cluster) => {
  const { a, peers } = await voters(cluster, 1);
  for (
    const [accept, message] of [[() => assert.fail("no"), /no/], [
      () => Promise.resolve(true),
      /synchronous/,
    ]] as const
  ) {
    const error = await a.fanOut(Work, ONE, peers, { accept: accept as never }).catch((error) =>
      error
    );
    assert.match(error.failures.get(peers[0]).message, message);
  }
});

simulated("two names for one node give one vote", async (cluster) => {
  const { a, peers } = await voters(cluster, 1, 1);
  const names = ["first.test:7000", ...peers];
  assert.equal((await a.fanOut(Work, ONE, names, { required: 2 }))[1].peer, peers[1]);
  assert.equal((await a.fanOut(Work, ONE, names)).length, 2);
  await assert.rejects(a.fanOut(Work, ONE, names, { required: 3 }), QuorumFailure);
});

simulated("two names for one node give one failure", async (cluster) => {
  const { a, peers } = await voters(cluster, new Error("disk full"), 1, 1);
  const replies = await a.fanOut(Work, ONE, ["first.test:7000", ...peers], { required: "quorum" });
  assert.deepEqual(replies.map(({ peer }) => peer), peers.slice(1));
});

simulated("notify sends a one-way verb with its headers and its timeout", async (cluster) => {
  const [a, b] = await cluster.pair();
  const got = new Promise((resolve) =>
    b.handle(
      Note,
      (payload, context) =>
        resolve([payload, context.header("h"), Math.ceil(context.timeLeftMs / 100)]),
    )
  );
  assert.equal(a.notify(Note, ONE, b.address, { headers: { h: "é" }, timeoutMs: 500 }), true);
  assert.deepEqual(await got, [ONE, "é", 5]);
  assert.throws(() => a.notify(Echo as never, ONE as never, b.address), /not one-way/);
  assert.throws(() => a.notify(Note, ONE, b.address, { signal: 1 } as never), /signal/);
  await a.shutdown();
  assert.equal(a.notify(Note, ONE, b.address), false);
});

simulated("a service's clock is the virtual one that it was given", async (cluster) => {
  const { clock } = await cluster.node();
  const began = cluster.now;
  await new Promise<void>((resolve) => clock.schedule(3_600_000, resolve));
  assert.deepEqual([cluster.now - began, clock.now()], [3_600_000, cluster.now]);
});

test("a service's clock is otherwise the real one", async () => {
  await using service = new MessagingService();
  const before = Date.now();
  const wallTime = service.clock.wallTime();
  assert(before <= wallTime && wallTime <= Date.now());
});
