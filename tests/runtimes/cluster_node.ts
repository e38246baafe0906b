// One node of the mixed cluster. It prints its address, and then answers each line, which names an
// exchange and a peer, with "ok" or an error. It uses only what every runtime has.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import process from "node:process";
import { createInterface } from "node:readline";
import { buffer } from "node:stream/consumers";
import { bytes, defineVerb, MessagingService, text } from "../../mod.ts";

const MiB = 1 << 20;
const Echo = defineVerb({ id: 1000, name: "ECHO", request: bytes, response: bytes });
const Hang = defineVerb({ id: 1001, name: "HANG", request: text, response: text });
const Started = defineVerb({ id: 1002, name: "STARTED", request: text, response: text });

const node = new MessagingService({ port: 0, ...JSON.parse(process.argv[2]) });
node.on("corruption", () => process.exit(1));
node.handle(Echo, (payload) => payload);
node.handleStream("echo", ({ readable, writable }) => readable.pipeTo(writable));

/** The caller of `Hang` waits on this until the handler runs, and again until its signal has aborted. */
let started = Promise.withResolvers<void>();
node.handle(Started, () => (started.resolve(), ""));
node.handle(Hang, async (caller, { signal }) => {
  const aborted = new Promise((resolve) => signal.onabort = resolve);
  await node.request(Started, "", caller);
  await aborted;
  await node.request(Started, "", caller);
  return "";
});

/** Half of it compresses, and half does not. */
function payload(size: number) {
  return randomBytes(size).fill("compressible ", size >> 1);
}

async function echo(size: number, peer: string) {
  const sent = payload(size);
  assert(sent.equals(await node.request(Echo, sent, peer, { timeoutMs: 30_000 })), "bytes differ");
}

const EXCHANGES: Record<string, (peer: string) => Promise<unknown>> = {
  requests: (peer) => Promise.all(Array.from({ length: 300 }, (_, i) => echo(7 * i, peer))),

  large: (peer) => echo(6 * MiB, peer),

  async stream(peer) {
    const sent = payload(6 * MiB);
    const { readable, writable } = await node.openStream("echo", peer);
    const [received] = await Promise.all([
      buffer(readable),
      ReadableStream.from([sent]).pipeTo(writable),
    ]);
    assert(sent.equals(received), "bytes differ");
  },

  async cancellation(peer) {
    started = Promise.withResolvers();
    const controller = new AbortController();
    const request = node.request(Hang, node.address, peer, {
      signal: controller.signal,
      timeoutMs: 3_600_000,
    });
    await Promise.race([started.promise, request]);
    started = Promise.withResolvers();
    controller.abort(new Error("given up"));
    await assert.rejects(request, /given up/);
    await started.promise;
  },
};

await node.listen();
console.log([node.address, ...Object.keys(EXCHANGES)].join(" "));
for await (const line of createInterface({ input: process.stdin })) {
  const [exchange, peer] = line.split(" ");
  console.log(await EXCHANGES[exchange](peer).then(() => "ok", (e) => JSON.stringify(`${e}`)));
}
await node.shutdown({ graceful: false });
