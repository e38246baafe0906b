// A service for bench/feeds.ts, under mutual TLS. Each line of input is an action with its
// arguments, in JSON. It uses only what every release with feeds has, so it can run on any of them.

import { createInterface } from "node:readline";
import process from "node:process";
import { bytes, defineFeed, MessagingService, none, type TlsOptions } from "../../mod.ts";

declare const gc: () => void;

const Watch = defineFeed({ name: "WATCH", request: none, item: bytes });
const FIRST = new Uint8Array(128);
/** The subscriptions that are held open. */
const held: AsyncIterator<unknown>[] = [];

const ACTIONS: Record<string, (...args: never[]) => unknown> = {
  /** Serves a feed that gives one item and then waits for its signal. */
  async serve(tls: TlsOptions, maxFeeds: number) {
    const node = new MessagingService({ port: 0, tls, limits: { maxFeeds } });
    node.handleFeed(Watch, async function* (_, { signal }) {
      yield FIRST;
      await node.sleep(600_000, { signal });
    });
    await node.listen();
    ACTIONS.openFeeds = () => node.metrics().openFeeds;
    return node.address;
  },

  /** Has each of some new clients open its feeds at once. Returns the ms until all have an item. */
  async watch(tls: TlsOptions, to: string, clients: number, feedsEach: number) {
    const services = Array.from({ length: clients }, () => new MessagingService({ tls }));
    const began = performance.now();
    await Promise.all(services.flatMap((service) =>
      Array.from({ length: feedsEach }, () => {
        held.push(service.subscribe(Watch, undefined, to));
        return held.at(-1)!.next();
      })
    ));
    return performance.now() - began;
  },

  async memory() {
    for (let i = 0; i < 3; i++) await new Promise((resolve) => setTimeout(resolve, 100)).then(gc);
    const { heapUsed, external, rss } = process.memoryUsage();
    return { live: heapUsed + external, resident: rss };
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [action, ...args] = JSON.parse(line);
  console.log(JSON.stringify(await ACTIONS[action](...args as never[])));
}
process.exit();
