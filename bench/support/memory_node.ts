// A node for bench/memory.ts. Each line of input is an action with its arguments, in JSON.

import {
  bytes,
  ConnectionType,
  defineFeed,
  defineVerb,
  Message,
  MessagingService,
  none,
  Verb,
} from "../../mod.ts";
import { linesOf } from "../../tests/support/process.ts";

declare const gc: () => void;

const MiB = 2 ** 20;
const Stuck = defineVerb({ id: 1000, name: "STUCK", request: bytes, timeoutMs: 600_000 });
const Watch = defineFeed({ name: "WATCH", request: none, item: bytes });
const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

async function start() {
  const node = new MessagingService({ port: 0 });
  await node.listen();
  return node;
}

const node = await start();
const kept: Uint8Array[] = [];
node.handle(Stuck, (payload) => new Promise(() => kept.push(payload)));
node.handle(Verb.READ_REQ, (payload) => payload);
node.handleStream("upload", async ({ readable }) => {
  let sincePause = 0;
  for await (const { length } of readable) {
    if ((sincePause += length) < MiB) continue;
    sincePause = 0;
    await pause(3);
  }
});
node.handleFeed(Watch, async function* (_, { signal }) {
  yield new Uint8Array(128);
  await node.sleep(600_000, { signal });
});

let peak = 0;
const sample = () => peak = Math.max(peak, Deno.memoryUsage().rss);
setInterval(sample, 10);

const ACTIONS: Record<string, (...args: never[]) => unknown> = {
  address: () => node.address,
  peak: sample,

  /** Offers messages worth `total` in permits, and meanwhile makes one urgent request after another. */
  async flood(to: string, size: number, total: number) {
    const message = Message.out(Stuck, new Uint8Array(size).fill(1));
    const urgent = { answered: 0, failed: 0 };
    let flooding = true;
    const asking = (async () => {
      while (flooding) {
        await node.request(Verb.ECHO_REQ, undefined, to, { timeoutMs: 1000 }).then(
          () => urgent.answered++,
          () => urgent.failed++,
        );
      }
    })();
    for (let offered = 0; offered < total; await pause(0)) {
      for (const until = offered + 2 * MiB; offered < until; offered += size + 512) {
        node.send(message, to);
      }
    }
    flooding = false;
    await asking;
    return urgent;
  },

  async upload(to: string, total: number) {
    const writer = (await node.openStream("upload", to)).writable.getWriter();
    const chunk = new Uint8Array(MiB).fill(1);
    for (let sent = 0; sent < total; sent += chunk.length) await writer.write(chunk);
    await writer.close();
    return true;
  },

  /** Starts peers that send a large message on each of their connections, which are then left open. */
  async visit(to: string, peers: number) {
    for (let i = 0; i < peers; i++) {
      const peer = await start();
      for (
        const connection of [ConnectionType.URGENT, ConnectionType.SMALL, ConnectionType.LARGE]
      ) {
        await peer.request(Verb.READ_REQ, new Uint8Array(MiB), to, { connection });
        await peer.request(Verb.PING_REQ, connection, to);
      }
    }
    return true;
  },

  /** Opens feeds that give one item each, and are then left open. */
  async watch(to: string, feeds: number) {
    const first = () => node.subscribe(Watch, undefined, to).next();
    return (await Promise.all(Array.from({ length: feeds }, first))).length;
  },

  async resident() {
    await ACTIONS.buffers();
    return Deno.memoryUsage().rss;
  },

  /** The memory outside the heap, which is where buffers live. */
  async buffers() {
    for (let i = 0; i < 3; i++) await pause(100).then(() => gc());
    return Deno.memoryUsage().external;
  },
};

for await (const line of linesOf(Deno.stdin.readable)) {
  const [action, ...args] = JSON.parse(line);
  console.log(JSON.stringify(await ACTIONS[action](...args as never[])));
}
Deno.exit();
