import assert from "node:assert/strict";
import {
  assertBytes,
  budgets,
  Echo,
  failure,
  KiB,
  MiB,
  never,
  ONE,
  outcome,
  randomBytes,
  simulated,
  times,
  Work,
} from "../support/cluster.ts";

const duplex = true;

simulated(
  "a goodbye finishes what was taken, and turns away what was on its way",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const ran: number[] = [];
    b.handle(Work, (payload) => (ran.push(payload[0]), cluster.sleep(1000).then(() => payload)));
    const taken = a.request(Work, ONE, b.address);
    await cluster.sleep(50);
    const late = a.request(Work, Uint8Array.of(2), b.address);
    const [stopped, began] = [b.shutdown(), cluster.now];
    assert.equal((await failure(late, "CLOSED")).mayHaveRun, false);
    assert(cluster.now - began < 5);

    const waiting = a.request(Echo, ONE, b.address);
    const eager = await failure(a.request(Echo, ONE, b.address, { failFast: true }), "NODE_DOWN");
    assert(!eager.mayHaveRun && cluster.now - began < 10);
    assert.deepEqual(await taken, ONE);
    await stopped;
    assert(cluster.now - began < 1100);
    await cluster.node(cluster.host(2));
    assert.deepEqual([await waiting, ran], [ONE, [1]]);
  },
  { duplex },
);

simulated(
  "a goodbye is not delayed by backpressure, and says exactly what ran",
  async (cluster) => {
    const a = await cluster.node();
    const b = await cluster.node({ limits: { inbound: budgets(64 * KiB, 0) } });
    const ran: number[] = [];
    b.handle(Work, ([i]) => (ran.push(i), cluster.sleep(1000).then(() => ONE)));
    const knownNotRun: number[] = [];
    const requests = times(
      8,
      (i) =>
        a.request(Work, new Uint8Array(25 * KiB).fill(i), b.address).catch((error) =>
          error.mayHaveRun || knownNotRun.push(i)
        ),
    );
    await cluster.sleep(100);
    const stopped = b.shutdown();
    await cluster.sleep(5);
    assert.deepEqual(knownNotRun.sort(), [3, 4, 5, 6, 7]);
    await Promise.all([stopped, ...requests]);
    assert.deepEqual(ran, [0, 1, 2]);
  },
  { duplex },
);

simulated(
  "a handler that outlasts the shutdown fails as one that may have run",
  async (cluster) => {
    const [a, b] = [cluster.client(), await cluster.node()];
    b.handle(Work, never);
    const request = failure(a.request(Work, ONE, b.address), "CLOSED");
    await cluster.sleep(50);
    await b.shutdown({ timeoutMs: 100 });
    assert.equal((await request).mayHaveRun, true);
    assert(cluster.now < 500);
  },
  { duplex },
);

simulated(
  "a client opens the large connection for a reply from a node that is leaving",
  async (cluster) => {
    const [a, b] = [cluster.client(), await cluster.node()];
    b.handle(Work, () => cluster.sleep(100).then(() => randomBytes(2 * MiB)));
    const request = a.request(Work, ONE, b.address);
    await cluster.sleep(50);
    await b.shutdown();
    assertBytes(await request, randomBytes(2 * MiB));
    assert.deepEqual(a.reachability, [`${b.address} up`, `${b.address} left`]);
  },
  { duplex },
);

simulated("a caller that is leaving still gets its replies", async (cluster) => {
  const [a, b] = [cluster.client(), await cluster.node()];
  b.handle(Work, () => cluster.sleep(100).then(() => new Uint8Array(MiB)));
  const request = outcome(a.request(Work, ONE, b.address));
  await a.shutdown();
  assert.equal(await request, "OK");
}, { duplex });

simulated(
  "twenty graceful restarts under traffic cost no timeout, and run nothing twice",
  async (cluster) => {
    const a = await cluster.node();
    const ran: string[] = [];
    const start = async () => {
      const node = await cluster.node(cluster.host(2));
      node.handle(
        Work,
        (
          payload,
        ) => (ran.push(new TextDecoder().decode(payload)), cluster.sleep(5).then(() => ONE)),
      );
      return node;
    };
    let [b, running] = [await start(), true];
    const answered: string[] = [];
    const callers = times(4, async (caller) => {
      for (let i = 0; running; i++) {
        const name = `${caller} ${i}`;
        await a.request(Work, new TextEncoder().encode(name), b.address).then(
          () => answered.push(name),
          ({ reason, mayHaveRun }) => assert.deepEqual([reason, mayHaveRun], ["CLOSED", false]),
        );
      }
    });
    for (let i = 0; i < 20; i++) {
      await cluster.sleep(150);
      await b.shutdown();
      await cluster.sleep(20);
      b = await start();
    }
    running = false;
    await Promise.all(callers);
    assert(answered.length > 500);
    assert.deepEqual(ran.sort(), answered.sort());
  },
  { duplex, jitterMs: 2 },
);
