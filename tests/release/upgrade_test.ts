import assert from "node:assert/strict";
import * as today from "../../mod.ts";
import { MemoryNetwork } from "../../lib/testing/mod.ts";
import { budgets, Echo, failure, KiB, Note, ONE, times } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { RELEASES } from "./releases.ts";

type Library = typeof today;

const HOSTS = ["127.0.1.1", "127.0.1.2", "127.0.1.3"];

/** Replaces three nodes in turn while each asks the others, and counts the requests that fail. */
function roll(before: Library[], after: Library, seed: number) {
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
    const nodes = await Promise.all(HOSTS.map((host, i) => start(before[i % before.length], host)));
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
      restarted += await roll([library], library, seed);
      upgraded += await roll([library], today, seed);
    }
    assert(upgraded <= restarted, `the upgrade lost ${upgraded}, and the restart ${restarted}`);
  });
}

const [first, second] = RELEASES.map(({ library }) => library);

test("a cluster of every release and today is upgraded node by node, and loses no more than 0.1", async () => {
  let [restarted, upgraded] = [0, 0];
  for (let seed = 1; seed <= 3; seed++) {
    restarted += await roll([first], first, seed);
    upgraded += await roll([today, second, first], today, seed);
  }
  assert(upgraded <= restarted, `the upgrade lost ${upgraded}, and the restart ${restarted}`);
});

test("a client that reaches a node of 0.1 fails at once, and says to call listen", () => {
  const network = new MemoryNetwork();
  return network.clock.run(async () => {
    await using old = new first.MessagingService(network.host(HOSTS[0]));
    await using client = new today.MessagingService(network.host(HOSTS[1]));
    await old.listen();
    const began = network.clock.now();
    const error = await failure(client.request(Echo, ONE, old.address), "CLOSED", /listen\(\)/);
    assert(!error.mayHaveRun && network.clock.now() - began < 50);
    await client.listen();
    await client.request(today.Verb.ECHO_REQ, undefined, old.address);
  });
});

test("a graceful close waits until a node of 0.2 has read all", () => {
  const network = new MemoryNetwork();
  const { clock } = network;
  return clock.run(async () => {
    const limits = { inbound: budgets(8 * KiB, 0) };
    await using old = new second.MessagingService({ ...network.host(HOSTS[0]), limits });
    await using client = new today.MessagingService(network.host(HOSTS[1]));
    let notes = 0;
    const note = second.defineVerb({ id: Note.id, name: Note.name, request: second.bytes });
    old.handle(note, () => (notes++, clock.sleep(200)));
    await old.listen();
    times(50, () => client.notify(Note, new Uint8Array(2 * KiB), old.address));
    await client.closeOutbound(old.address);
    assert(notes === 50 && clock.now() < 4000);
  });
});

test("a request that is lost on its way to a node of 0.2 may have run", () => {
  const network = new MemoryNetwork({ delayMs: 20 });
  const { clock } = network;
  return clock.run(async () => {
    await using old = new second.MessagingService(network.host(HOSTS[0]));
    await using client = new today.MessagingService(network.host(HOSTS[1]));
    await old.listen();
    const ask = () => client.request(today.Verb.ECHO_REQ, undefined, old.address);
    await ask();
    const lost = failure(ask(), "TIMEOUT");
    await clock.sleep(10);
    network.connections[0].reset();
    assert.equal((await lost).mayHaveRun, true);
    await ask();
  });
});
