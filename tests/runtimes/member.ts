// One member of a mixed cluster. It prints its address once it has joined, and then answers each
// line with one of its own. It uses only what every runtime has.

import process from "node:process";
import { createInterface } from "node:readline";
import { joinCluster } from "../../lib/cluster/mod.ts";
import { defineVerb, MessagingService, text } from "../../mod.ts";

const Who = defineVerb({ id: 1000, name: "WHO", request: text, response: text });
const Burn = defineVerb({ id: 1001, name: "BURN", request: text, response: text, timeoutMs: 3000 });

const { seeds, meta, ...settings } = JSON.parse(process.argv[2]);
const service = new MessagingService({ port: 0, ...settings });
service.handle(Who, () => service.address);
service.handle(Burn, () => {
  for (const until = Date.now() + 50; Date.now() < until;);
  return "";
});
await service.listen();
const cluster = await joinCluster<string>(service, { seeds, meta }).catch((error) => {
  console.log(`${error}`);
  process.exit(1);
});
const lost: unknown[] = [];
cluster.on("change", ({ left }) => lost.push(...left.map(({ meta }) => meta)));

const COMMANDS: Record<string, (argument: string) => unknown> = {
  /** Waits until the list has this many members, and gives their `meta`. */
  async members(count) {
    while (cluster.members.length !== Number(count)) {
      await new Promise<void>((resolve) => {
        const stop: () => void = cluster.on("change", () => (stop(), resolve()));
      });
    }
    return cluster.members.map(({ meta }) => meta).sort();
  },
  owners: () =>
    Promise.all([..."abcdefghijklmnop"].map((key) => cluster.group.request(Who, "", { key }))),
  lost: () => lost,
  /** Sends a peer five times the work that it can do, for 8 s, and counts the calls that failed. */
  async flood(peer) {
    const calls = [];
    for (let i = 0; i < 800; i++, await service.sleep(10)) {
      calls.push(service.request(Burn, "", peer).then(() => false, () => true));
    }
    return (await Promise.all(calls)).filter(Boolean).length;
  },
};

console.log(service.address);
for await (const line of createInterface({ input: process.stdin })) {
  const [command, argument] = line.split(" ");
  console.log(JSON.stringify(await COMMANDS[command](argument)));
}
await service.shutdown();
