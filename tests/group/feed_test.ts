import assert from "node:assert/strict";
import { defineFeed, RequestFailureReason, text, Topic } from "../../mod.ts";
import { failure, simulated, times } from "../support/cluster.ts";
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

simulated("the subscriber's own limit on feeds counts against no peer", async (cluster) => {
  const { group, row } = await rig(cluster, 3, { limits: { maxFeeds: 1 } });
  const feed = group.subscribe(Watch, "");
  await feed.next();
  await failure(group.subscribe(Watch, "").next(), "OVERLOADED", /this node has reached/);
  assert.deepEqual([row().available, row().retries], [3, 0]);
  await feed.return!();
}, DUPLEX);

const Room = defineFeed({ name: "ROOM", request: text, item: text });

simulated("opened starts a subscription, and resolves on the peer that takes it", async (c) => {
  const { group, nodes, crash } = await rig(c, 3);
  const topic = new Topic<string>();
  await crash(0);
  nodes[1].handleFeed(Room, () => decline(RequestFailureReason.UNKNOWN));
  nodes[2].handleFeed(Room, (key) => c.sleep(100).then(() => topic.subscribe(key)));
  for (let i = 0; i < 5; i++) {
    const feed = group.subscribe(Room, "lobby");
    await feed.opened;
    topic.publish("lobby", "hello");
    assert.equal((await feed.next()).value, "hello");
    await feed.return!();
  }
}, DUPLEX);

simulated("a subscription changes peer no more once opened has resolved", async (c) => {
  const { group, acts, runs } = await rig(c, 2);
  acts.fill(() => c.sleep(100).then(() => runs.length % 2 && decline()));
  const read = group.subscribe(Watch, "");
  await read.opened;
  await failure(read.next(), "OVERLOADED");
  assert.equal(runs.splice(0).length, 1);
  const unread = group.subscribe(Watch, "");
  await unread.next();
  await unread.opened;
  await unread.return!();
  assert.equal(runs.length, 2);
}, DUPLEX);

simulated("opened rejects as the loop would, and when the loop is left first", async (c) => {
  const { group, row } = await rig(c, 2);
  const unknown = group.subscribe(Room, "");
  assert.equal(await failure(unknown.opened, "UNKNOWN_VERB"), await unknown.next().catch((e) => e));
  await assert.rejects(group.subscribe(Watch, "", { sginal: 1 } as never).opened, /no key/);
  for (const started of [false, true]) {
    const feed = group.subscribe(Watch, "");
    const early = started && failure(feed.opened, "CLOSED");
    await feed.return!();
    assert.equal((await (early || failure(feed.opened, "CLOSED"))).mayHaveRun, false);
  }
  assert.equal(row().failures, 2);
}, DUPLEX);

simulated("a subscription goes round a peer that fell silent with feeds open", async (c) => {
  const { group, home, hosts, runs } = await rig(c, 2);
  const open = async () => {
    const feeds = times(20, () => group.subscribe(Watch, ""));
    return {
      feeds,
      peers: new Set(await Promise.all(feeds.map(async (f) => (await f.next()).value))),
    };
  };
  const before = await open();
  c.network.partition(home, hosts[0]);
  const [began, after] = [c.now, await open()];
  assert.deepEqual([before.peers.size, [...after.peers], c.now - began < 1100], [2, [1], true]);
  c.network.heal();
  await c.sleep(1000);
  assert.equal(runs.length, 40);
  await Promise.all([...before.feeds, ...after.feeds].map((feed) => feed.return!()));
});
