import assert from "node:assert/strict";
import { bytes, type Codec, defineFeed, json, text, Topic } from "../../mod.ts";
import {
  assertBytes,
  failure,
  KiB,
  MiB,
  outcome,
  randomBytes,
  simulated,
  times,
} from "../support/cluster.ts";
import type { TopicCursor } from "../../lib/streams/feeds/topic_cursor.ts";
import { test } from "../support/test.ts";
import { story } from "./support.ts";

const Room = defineFeed({ name: "ROOM", request: text, item: json<number>() });
const Files = defineFeed({ name: "FILES", request: text, item: bytes });

async function take<T>(items: AsyncIterator<T>, count: number): Promise<T[]> {
  const taken: T[] = [];
  while (taken.length < count) taken.push((await items.next()).value);
  return taken;
}

test("a topic gives each subscriber what is published to its key from then on", async () => {
  const topic = new Topic<number>();
  topic.publish("a", 0);
  const [early, other] = [topic.subscribe("a"), topic.subscribe("b")];
  const waiting = [early.next(), early.next()];
  topic.publish("a", 1);
  const late = topic.subscribe("a");
  for (const item of [2, 3, 4]) topic.publish("a", item);
  topic.publish("b", 5);
  assert.deepEqual((await Promise.all(waiting)).map(({ value }) => value), [1, 2]);
  assert.deepEqual([await take(early, 2), await take(late, 3)], [[3, 4], [2, 3, 4]]);
  assert.deepEqual(await take(other, 1), [5]);
});

test("leaving, throwing and a signal each end a wait on a topic", async () => {
  const [topic, controller] = [new Topic<number>(), new AbortController()];
  const { signal } = controller;
  const all = times(3, () => topic.subscribe("a", { signal }));
  const stories = all.map(story);
  await all[0].return!();
  await assert.rejects(all[1].throw!(new Error("mine")), /mine/);
  controller.abort({ reason: "MINE" });
  stories.push(story(topic.subscribe("a", { signal })));
  topic.publish("a", 1);
  assert.deepEqual(await Promise.all(stories), [["OK"], ["OK"], ["MINE"], ["MINE"]]);
});

test("a topic holds buffer items for a subscriber, and fails it at one more", async () => {
  const topic = new Topic<number>({ buffer: 3 });
  const [slow, quick] = times(2, () => topic.subscribe("a"));
  for (const item of [1, 2, 3]) topic.publish("a", item);
  assert.deepEqual(await take(quick, 1), [1]);
  topic.publish("a", 4);
  await failure(slow.next(), "OVERLOADED", /more than 3 items behind/);
  assert.deepEqual([(await slow.next()).done, await take(quick, 3)], [true, [2, 3, 4]]);
});

test("a topic's bad arguments are named", () => {
  assert.throws(() => new Topic({ buffer: 0 }), /buffer must be/);
  assert.throws(() => new Topic({ size: 1 } as never), /no key "size"/);
  assert.throws(() => new Topic().subscribe("a", { signal: 1 as never }), /an AbortSignal/);
});

simulated(
  "nothing that is published after opened is missed, and each item is encoded once",
  async (c) => {
    const node = await c.node();
    const topic = new Topic<number>();
    let encoded = 0;
    const item: Codec<number> = {
      ...Room.item,
      encode: (value, out) => (encoded++, Room.item.encode(value, out)),
    };
    node.handleFeed({ ...Room, item }, async (room, { signal }) => {
      await c.sleep(c.network.random() * 50);
      return topic.subscribe(room, { signal });
    });
    let published = 0;
    const clients = times(5, () => c.client());
    await Promise.all(times(100, async (index) => {
      const items = clients[index % 5].subscribe(Room, "a", node.address);
      await items.opened;
      const mine = ++published;
      topic.publish("a", mine);
      const seen: number[] = [];
      for await (const item of items) if (seen.push(item), item === 100) break;
      assert(seen[0] <= mine);
      assert.deepEqual(seen, times(seen.length, (i) => seen[0] + i));
    }));
    assert.equal(encoded, 100);
  },
  { duplex: true, delayMs: 2, jitterMs: 5 },
);

simulated(
  "a subscriber that falls behind fails alone, after the items without a gap",
  async (c) => {
    const [a, b] = await c.pair();
    const topic = new Topic<Uint8Array>({ buffer: 8 });
    b.handleFeed(Files, (key, { signal }) => topic.subscribe(key, { signal }));
    const [stalled, quick] = times(2, () => a.subscribe(Files, "a", b.address));
    await Promise.all([stalled.opened, quick.opened]);
    for (let i = 0; i < 200; i++) {
      topic.publish("a", new Uint8Array(KiB).fill(i));
      assert.equal((await quick.next()).value[0], i);
    }
    const seen = (await story(stalled)).map((item) => typeof item === "string" ? item : item[0]);
    assert(seen.length > 80);
    assert.deepEqual(seen, [...times(seen.length - 1, (i) => i), "OVERLOADED"]);
    await quick.return!();
  },
);

simulated("a burst that fits a feed's window does not count as falling behind", async (c) => {
  const [a, b] = await c.pair();
  const topic = new Topic<number>({ buffer: 8 });
  b.handleFeed(Room, (key, { signal }) => topic.subscribe(key, { signal }));
  const items = a.subscribe(Room, "a", b.address);
  await items.opened;
  for (let i = 0; i < 5000; i++) topic.publish("a", i);
  assert.deepEqual(await take(items, 5000), times(5000, (i) => i));
  for (let i = 0; i < 50_000; i++) topic.publish("a", i);
  assert.deepEqual(await story(items), ["OVERLOADED"]);
});

simulated("a topic's items of any size arrive whole, returned or relayed", async (cluster) => {
  const [a, b] = await cluster.pair();
  const topic = new Topic<Uint8Array>();
  const sizes = [0, 3 * MiB, 1, 18 * KiB, 128 * KiB, 0];
  async function* relay(items: AsyncIterable<Uint8Array>) {
    yield* items;
  }
  b.handleFeed(Files, (how, { signal }) => {
    const items = topic.subscribe("a", { signal });
    topic.publish("a", new Uint8Array(7));
    return how === "relayed" ? relay(items) : items;
  });
  for (const how of ["returned", "relayed"]) {
    const items = a.subscribe(Files, how, b.address);
    await items.opened;
    for (const size of sizes) topic.publish("a", randomBytes(size));
    assert.equal((await items.next()).value.length, 7);
    for (const size of sizes) assertBytes((await items.next()).value, randomBytes(size));
    await items.return!();
  }
  await cluster.sleep(100);
  assert.deepEqual(b.seen.handlerError, []);
});

simulated(
  "an item that one feed's codec refuses fails the feeds of that codec alone",
  async (c) => {
    const [a, b] = await c.pair();
    const topic = new Topic<never>();
    const Texts = defineFeed({ name: "TEXTS", request: text, item: text });
    b.handleFeed(Room, (key) => topic.subscribe(key));
    b.handleFeed(Texts, (key) => topic.subscribe(key));
    const [numbers, texts] = [
      a.subscribe(Room, "a", b.address),
      a.subscribe(Texts, "a", b.address),
    ];
    await Promise.all([numbers.opened, texts.opened]);
    for (const item of ["one", 2, "three"]) topic.publish("a", item as never);
    assert.deepEqual(await story(texts), ["one", "SERIALIZATION"]);
    assert.deepEqual(await take(numbers, 3), ["one", 2, "three"]);
    assert.deepEqual(b.seen.handlerError.map(({ source }) => source), ["codec"]);
    await numbers.return!();
  },
);

simulated(
  "a feed that ends unsubscribes from its topic, and one subscription serves one feed",
  async (c) => {
    const [a, b] = await c.pair();
    const source = new Topic<number>().subscribe("a");
    b.handleFeed(Room, () => source);
    const items = a.subscribe(Room, "a", b.address);
    await items.opened;
    await failure(a.subscribe(Room, "a", b.address).next(), "UNKNOWN");
    assert.match(String(b.seen.handlerError[0].error), /its own call/);
    await items.return!();
    assert.equal((await source.next()).done, true);
  },
);

simulated(
  "an interceptor sees a topic's feed succeed if it is left, and fail if it is cut",
  async (c) => {
    const [a, b] = await c.pair();
    const topic = new Topic<number>();
    const ends: Promise<string>[] = [];
    b.intercept({ stream: (_, next) => (ends.push(outcome(next())), next()) });
    b.handleFeed(Room, (key, { signal }) => topic.subscribe(key, { signal }));
    const [left, cut] = times(2, () => a.subscribe(Room, "a", b.address));
    for (const items of [left, cut]) await items.opened;
    await left.return!();
    await c.sleep(100).then(() => b.shutdown());
    assert.deepEqual([await Promise.all(ends), b.seen.handlerError], [["OK", "CLOSED"], []]);
  },
);

simulated("a feed whose topic subscription is ended loses no item, or else fails", async (c) => {
  const [a, b] = await c.pair();
  const topic = new Topic<Uint8Array>();
  let source: AsyncIterableIterator<Uint8Array>;
  b.handleFeed(Files, (key, { signal }) => source = topic.subscribe(key, { signal }));
  const run = async (sizes: number[], end: () => Promise<unknown>) => {
    const items = a.subscribe(Files, "a", b.address);
    await items.opened;
    for (const size of sizes) topic.publish("a", size < 0 ? null! : new Uint8Array(size));
    await end();
    topic.publish("a", new Uint8Array(9));
    return (await story(items)).map((item) => typeof item === "string" ? item : item.length);
  };
  const leave = () => source.return!();
  assert.deepEqual(await run([], leave), ["OK"]);
  assert.deepEqual(await run([1, MiB, 2], leave), [1, MiB, 2, "OK"]);
  assert.deepEqual(await run([1, -1, 2], leave), [1, "SERIALIZATION"]);
  assert.deepEqual(await run([1], () => assert.rejects(source.throw!(new Error()))), ["UNKNOWN"]);
});

simulated("a stalled feed that is ending holds no later item of its topic", async (c) => {
  const [a, b] = await c.pair();
  const topic = new Topic<Uint8Array>();
  const [source, other] = times(2, () => topic.subscribe("a") as TopicCursor<Uint8Array>);
  b.handleFeed(Files, () => source);
  const items = a.subscribe(Files, "a", b.address);
  await items.opened;
  for (const size of [MiB, 1]) topic.publish("a", new Uint8Array(size));
  await c.sleep(100).then(() => source.return());
  topic.publish("a", new Uint8Array(2));
  assert.deepEqual([source.first?.item.length, source.first?.next], [1, undefined]);
  assert.deepEqual([(await Array.fromAsync(items)).length, (await take(other, 3)).length], [2, 3]);
});
