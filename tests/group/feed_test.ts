import assert from "node:assert/strict";
import { failure, simulated } from "../support/cluster.ts";
import { decline, rig, Watch } from "./rig.ts";

const DUPLEX = { duplex: true };

simulated("a group spreads its feeds, and leaving an idle one ends its handler", async (c) => {
  const { group, acts } = await rig(c, 2);
  const signals: AbortSignal[] = [];
  acts.fill((signal) => signals.push(signal));
  const [feeds, counts] = [[] as AsyncIterableIterator<number>[], [0, 0]];
  for (let i = 0; i < 20; i++) {
    feeds.push(group.subscribe(Watch, ""));
    counts[(await feeds[i].next()).value]++;
  }
  assert(Math.min(...counts) >= 7, `${counts}`);
  const pending = feeds.map((feed) => feed.next());
  await Promise.all(feeds.map((feed) => feed.return!()));
  assert((await Promise.all(pending)).every(({ done }) => done));
  await c.sleep(10);
  assert(signals.every(({ aborted }) => aborted));
}, DUPLEX);

simulated("a feed goes round peers that are down or decline", async (cluster) => {
  const { group, acts, crash, row, home, hosts } = await rig(cluster);
  await Promise.all([crash(0), crash(1)]);
  cluster.network.partition(home, hosts[2]);
  acts[3] = () => decline();
  for (let i = 0; i < 20; i++) {
    for await (const peer of group.subscribe(Watch, "")) {
      assert.equal(peer, 4);
      break;
    }
  }
  assert.deepEqual([row().calls, row().failures, row().retries >= 4], [20, 0, true]);
  acts[4] = acts[3];
  await assert.rejects(group.subscribe(Watch, "").next(), { mayHaveRun: false });
}, DUPLEX);

simulated("a feed that was cut or has failed does not resume", async (cluster) => {
  const { group, acts, crash, runs } = await rig(cluster, 3);
  const feed = group.subscribe(Watch, "");
  await crash((await feed.next()).value);
  await failure(feed.next(), "CLOSED");
  acts.fill(() => Promise.reject(new Error("broken")));
  await failure(group.subscribe(Watch, "").next(), "UNKNOWN");
  assert.equal(runs.length, 2);
}, DUPLEX);

simulated("a feed waits for the first lookup of a name, and obeys its signal", async (cluster) => {
  const { group, hosts } = await rig(cluster, 2);
  cluster.network.setName("cache", hosts[1]);
  group.setPeers({ name: "cache:7000" });
  const abort = new AbortController();
  const feed = group.subscribe(Watch, "", { signal: abort.signal });
  assert.equal((await feed.next()).value, 1);
  abort.abort("enough");
  assert.equal(await feed.next().catch((reason) => reason), "enough");
  group[Symbol.dispose]();
  await failure(group.subscribe(Watch, "").next(), "CLOSED");
}, DUPLEX);

simulated("a peer that takes a feed is forgiven its earlier refusals", async (cluster) => {
  const { group, acts, row } = await rig(cluster, 1);
  for (let i = 0; i < 4; i++) {
    acts[0] = () => decline();
    await failure(group.subscribe(Watch, "").next(), "OVERLOADED");
    await cluster.sleep(60);
    assert.equal(row().available, 1);
    acts[0] = () => {};
    for await (const _ of group.subscribe(Watch, "")) break;
  }
}, DUPLEX);

simulated("the subscriber's own limit on feeds is held against no peer", async (cluster) => {
  const { group, row } = await rig(cluster, 3, { limits: { maxFeeds: 1 } });
  const feed = group.subscribe(Watch, "");
  await feed.next();
  await failure(group.subscribe(Watch, "").next(), "OVERLOADED", /this node has reached/);
  assert.deepEqual([row().available, row().retries], [3, 0]);
  await feed.return!();
}, DUPLEX);
