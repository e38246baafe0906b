import assert from "node:assert/strict";
import * as today from "../../mod.ts";
import { MemoryNetwork } from "../../testing.ts";
import { Echo, failure, ONE } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { RELEASES } from "./releases.ts";

type Library = typeof today;

const HOSTS = ["127.0.1.1", "127.0.1.2", "127.0.1.3"];

/** Replaces three nodes in turn while each asks the others, and counts the requests that fail. */
function roll(before: Library, after: Library, seed: number) {
  const network = new MemoryNetwork({ seed, jitterMs: 2 });
  const { clock } = network;
  const requests: Promise<unknown>[] = [];
  const ran = new Set<string>();
  let [lost, repeats] = [0, 0];

  async function start({ MessagingService, defineVerb, text }: Library, host: string) {
    const Ask = defineVerb({ id: 1000, name: "ASK", request: text, response: text });
    const node = new MessagingService({ ...network.host(host), port: 7000 });
    node.handle(Ask, (name) => {
      if (ran.has(name)) repeats++;
      ran.add(name);
      return clock.sleep(5).then(() => name);
    });
    await node.listen();
    let running = true;
    (async () => {
      for (; running; await clock.sleep(10)) {
        for (const peer of HOSTS.filter((peer) => peer !== host)) {
          const name = `${requests.length}`;
          requests.push(
            node.request(Ask, name, `${peer}:7000`).then(
              (reply) => assert.equal(reply, name),
              () => lost++,
            ),
          );
        }
      }
    })();
    return { quiet: () => running = false, stop: () => (running = false, node.shutdown()) };
  }

  return clock.run(async () => {
    const nodes = await Promise.all(HOSTS.map((host) => start(before, host)));
    for (const [i, host] of HOSTS.entries()) {
      await clock.sleep(500);
      await nodes[i].stop();
      await clock.sleep(200);
      nodes[i] = await start(after, host);
    }
    await clock.sleep(500);
    for (const node of nodes) node.quiet();
    await Promise.all(requests);
    await Promise.all(nodes.map((node) => node.stop()));
    assert(requests.length > 1000 && repeats === 0);
    return lost;
  });
}

for (const { commit, library } of RELEASES) {
  test(`an upgrade from ${commit} under traffic loses no more than a restart`, async () => {
    let [restarted, upgraded] = [0, 0];
    for (let seed = 1; seed <= 5; seed++) {
      restarted += await roll(library, library, seed);
      upgraded += await roll(library, today, seed);
    }
    assert(upgraded <= restarted, `the upgrade lost ${upgraded}, and the restart ${restarted}`);
  });

  test(`a client that reaches a node of ${commit} fails at once, and says to call listen`, () => {
    const network = new MemoryNetwork();
    return network.clock.run(async () => {
      await using old = new library.MessagingService(network.host(HOSTS[0]));
      await using client = new today.MessagingService(network.host(HOSTS[1]));
      await old.listen();
      const began = network.clock.now();
      const error = await failure(client.request(Echo, ONE, old.address), "CLOSED", /listen\(\)/);
      assert(!error.mayHaveRun && network.clock.now() - began < 50);
      await client.listen();
      await client.request(today.Verb.ECHO_REQ, undefined, old.address);
    });
  });
}
