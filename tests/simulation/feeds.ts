// Feeds that share a connection: bursts of subscriptions to one peer, of which some stall, some
// leave, some come from a topic and some may finish during a shutdown.

import { defineFeed, json, RequestFailure, Topic } from "../../mod.ts";
import { times } from "../support/cluster.ts";
import { type Parcel, Parcels } from "./parcel.ts";
import type { Process } from "./process.ts";
import type { World } from "./world.ts";

/** One subscription. Its request is its place in the run's list, by which the handler finds it. */
export interface Watch {
  count: number;
  size: number;
  /** How often a handler has begun for it. */
  runs: number;
  /** Whether its subscriber was told that no handler has run. */
  unrun?: boolean;
  /** Publishes to the topic that its handler has subscribed to. */
  publish?(parcel: Parcel): void;
}

const FEEDS = ["REPORT", "DRAINED_REPORT", "ROOM"].map((name) =>
  defineFeed({ name, request: json<number>(), item: Parcels.item })
);
const [Report, DrainedReport, Room] = FEEDS;

export function serveFeeds(world: World, process: Process) {
  const { service } = process;
  const begin = (index: number): Watch => {
    const watch = world.watches[index];
    world.model.expect(++watch.runs === 1, "a subscription ran twice");
    world.model.expect(!watch.unrun, "a feed ran after it was said not to");
    return watch;
  };
  async function* report({ count, size }: Watch) {
    process.feeds++;
    try {
      for (let serial = 0; serial < count; serial++) yield { serial, size };
    } finally {
      process.feeds--;
    }
  }
  service.handleFeed(Report, (index) => report(begin(index)));
  service.handleFeed(DrainedReport, (index) => report(begin(index)), { drain: true });
  const topic = new Topic<Parcel, number>({ buffer: 6 });
  service.handleFeed(Room, async (index, { signal }) => {
    const watch = begin(index);
    await process.sleep(world.pick([0, 20]));
    watch.publish = (parcel) => topic.publish(index, parcel);
    return topic.subscribe(index, { signal });
  });
}

/** Opens several feeds to one peer, some together and some a little later. */
export function feedBurst(world: World, from: Process, to: string) {
  return Promise.all(times(2 + world.below(6), async () => {
    await from.sleep(world.pick([0, 0, 30]));
    if (from.awake) await subscribe(world, from, to);
  }));
}

async function subscribe(world: World, from: Process, to: string) {
  const { model } = world;
  const feed = world.pick(FEEDS);
  const watch: Watch = { count: 1 + world.below(8), size: world.pick([1, 300, 30_000]), runs: 0 };
  const [stallMs, leaveAt] = [world.pick([0, 0, 500]), world.pick([1, -1, -1, -1])];
  const index = world.watches.push(watch) - 1;
  model.note(`${from.name} opens ${feed.name} ${index} at ${to}: ${JSON.stringify(watch)}`);
  const items = from.service.subscribe(feed, index, to);
  let count = 0;
  try {
    await items.opened;
    if (feed === Room) {
      // Without duplex, `opened` means only that the feed is accepted.
      const peers = [from, ...world.history.filter(({ setup }) => !setup.client)];
      const sure = peers.every(({ setup }) => setup.duplex !== false);
      model.expect(!sure || watch.publish !== undefined, "opened came before the subscription");
      if (watch.publish === undefined) return void await items.return!();
      for (let serial = 0; serial < watch.count; serial++) {
        watch.publish({ serial, size: watch.size });
      }
    }
    await from.sleep(stallMs);
    for await (const { serial, size, damaged } of items) {
      model.expect(serial === count++ && size === watch.size && !damaged, "a wrong item came");
      if (feed === Room && count === watch.count) return model.count("whole topic");
      if (count === leaveAt) return;
    }
    model.expect(feed !== Room && count === watch.count, "a feed that was cut ended as if whole");
    model.count("whole feed");
  } catch (error) {
    model.expect(error instanceof RequestFailure, `a feed failed with ${error}`);
    watch.unrun = error instanceof RequestFailure && !error.mayHaveRun;
    model.expect(!watch.unrun || watch.runs === 0, "a feed that ran was said not to have");
    model.count(watch.unrun ? "unrun feed" : "cut feed");
  }
}
