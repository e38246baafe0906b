// A small request is written straight into the next frame of an open connection. If its signal
// aborts before that frame leaves, the request must be taken out again, and the others must stay.

import assert from "node:assert/strict";
import { defineVerb, text } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import { assertIdle, type Cluster, live, simulated, times } from "../support/cluster.ts";

const Step = defineVerb({ id: 1100, name: "STEP", request: text, response: text, ordered: true });

/** Two nodes with an open connection, and a list of the payloads whose handlers have run. */
async function connected(cluster: Cluster, options = {}) {
  const [a, b] = await cluster.pair(options);
  const ran: string[] = [];
  b.handle(Step, (payload) => (ran.push(payload), payload));
  await a.request(Step, "", b.address);
  ran.length = 0;
  const send = (payload: string) => {
    const controller = new AbortController();
    const reply = a.request(Step, payload, b.address, { signal: controller.signal });
    return { abort: () => controller.abort("aborted"), reply: reply.catch((reason) => reason) };
  };
  return { a, b, ran, send };
}

async function abortsWithinBursts(cluster: Cluster, options = {}) {
  const { a, ran, send } = await connected(cluster, options);
  // The longer bursts fill more than one frame.
  for (const count of [1, 3, 50, 400]) {
    const payloads = times(count, (index) => `${index}`.padEnd(100 + index % 7, "."));
    const calls = payloads.map(send);
    const isAborted = (index: number) => index % 3 === 0;
    calls.forEach(({ abort }, index) => isAborted(index) && abort());
    assert.deepEqual(
      await Promise.all(calls.map(({ reply }) => reply)),
      payloads.map((payload, index) => isAborted(index) ? "aborted" : payload),
    );
    await send("last").reply;
    assert.deepEqual(ran.splice(0), [...payloads.filter((_, index) => !isAborted(index)), "last"]);
  }
  assert.equal(a.dropped("ABORTED"), 1 + 1 + 17 + 134);
}

const TITLE = "requests that are aborted within a burst never run, and the rest run in order";
simulated(TITLE, (cluster) => abortsWithinBursts(cluster));
live(`${TITLE}, under TLS`, (c) => abortsWithinBursts(c, { tls: new Identity("ca").issue() }));

simulated(
  "a request that is aborted before its frame leaves frees its permits at once",
  async (c) => {
    const { a, send } = await connected(c);
    await c.sleep(10);
    const { abort, reply } = send("x");
    assert(a.metrics().outbound.some(({ usingBytes }) => usingBytes > 0));
    abort();
    assertIdle(a);
    assert.equal(await reply, "aborted");
  },
);

simulated("whenever a request is aborted, it either counts as dropped or has left", async (c) => {
  const { a, b, ran, send } = await connected(c);
  const fates = new Set<string>();
  for (let microtasks = 0; microtasks < 12; microtasks++) {
    await c.sleep(100);
    const before = [a.dropped("ABORTED"), a.metrics().sent];
    const { abort, reply } = send("x");
    const neighbour = send("neighbour");
    for (let i = 0; i < microtasks; i++) await undefined;
    abort();
    assert.deepEqual([await reply, await neighbour.reply], ["aborted", "neighbour"]);
    await c.sleep(100);
    const dropped = a.dropped("ABORTED") - before[0];
    assert.equal(a.metrics().sent - before[1], 2 - dropped);
    assert.equal(ran.splice(0).includes("x"), dropped === 0);
    fates.add(dropped === 0 ? "left" : "dropped");
    [a, b].forEach(assertIdle);
  }
  assert.deepEqual([...fates], ["dropped", "left"]);
});

simulated(
  "a request can still be aborted after its connection was interrupted",
  async (cluster) => {
    const { a, b, ran, send } = await connected(cluster);
    await cluster.sleep(10);
    const [aborted, kept] = [send("aborted"), send("kept")];
    a.interruptOutbound(b.address);
    aborted.abort();
    assert.equal(await kept.reply, "kept");
    assert.deepEqual([ran, a.dropped("ABORTED")], [["kept"], 1]);
  },
);
