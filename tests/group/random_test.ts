// Calls under random crashes, restarts, cuts and refusals.

import assert from "node:assert/strict";
import { simulated } from "../support/cluster.ts";
import { decline, Get, Put, rig } from "./rig.ts";

for (let seed = 1; seed <= 8; seed++) {
  // A keyed call moves only from a peer that is down, so it is retried less often.
  const keyed = seed > 6;
  simulated(`no call that is not idempotent runs twice, with seed ${seed}`, async (cluster) => {
    const { network } = cluster;
    const { client, load, acts, nodes, runs, start, crash, home, hosts, row } = await rig(cluster);
    const below = (limit: number) => Math.floor(network.random() * limit);
    // A handler that declines has done nothing, so it takes its run back.
    acts.fill(() => below(40) === 0 ? (runs.pop(), decline()) : cluster.sleep(below(60)));
    if (seed % 2) client.intercept({ request: (_, next) => cluster.sleep(below(3)).then(next) });
    const restart = (peer: number) => cluster.sleep(below(1500)).then(() => start(peer));
    const faults = [
      (peer: number) => crash(peer).then(() => restart(peer)),
      (peer: number) =>
        nodes[peer].shutdown({ graceful: below(2) === 0 }).then(() => restart(peer)),
      async (peer: number) => {
        network.partition(
          ...below(2) ? [home, hosts[peer]] as const : [hosts[peer], home] as const,
          { oneWay: below(2) === 0 },
        );
        await cluster.sleep(below(4000));
        network.heal(home, hosts[peer]);
      },
      (peer: number) => network.connections.find(({ to }) => to === hosts[peer])?.reset(),
    ];
    const end = cluster.now + 12_000;
    const [puts] = await Promise.all([
      load(Put, 600, 20, keyed),
      load(Get, 200, 60),
      ...hosts.map(async (_, peer) => {
        while (await cluster.sleep(below(2000)), cluster.now < end) await faults[below(4)](peer);
      }),
    ]);
    await cluster.sleep(30_000);
    for (const { call, peer, error, ms } of puts) {
      const peers = runs.filter((run) => run.call === call).map((run) => run.peer);
      if (error === undefined) assert.deepEqual(peers, [peer], `call ${call}`);
      else {assert(
          peers.length <= Number(error.mayHaveRun),
          `${error.message}, but ran on ${peers}`,
        );}
      assert(ms <= Put.timeoutMs + 1);
    }
    assert(
      row().retries > (keyed ? 0 : 10) && puts.filter(({ error }) => error).length < 200,
      JSON.stringify(row()),
    );
  }, { seed, jitterMs: 3 });
}
