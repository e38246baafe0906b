import assert from "node:assert/strict";
import { Message } from "../../mod.ts";
import { Echo, KiB, MiB, Note, simulated, sum, times } from "../support/cluster.ts";

simulated("small payloads that wait keep little more alive than their permits", async (cluster) => {
  const [a, b] = await cluster.pair();
  const buffers = new Set<ArrayBufferLike>();
  const gate = Promise.withResolvers<void>();
  b.handle(Note, ({ buffer }) => (buffers.add(buffer), gate.promise));
  b.outboundSink.add(() => false);
  for (let i = 0; i < 2000; i++) {
    await a.ready(b.address);
    a.send(Message.out(Note, new Uint8Array(16)), b.address);
    times(4, () => a.send(Message.out(Echo, new Uint8Array(2040)), b.address));
  }
  await cluster.sleep(1000);
  const held = sum([...buffers].map(({ byteLength }) => byteLength));
  const { scheduledCount, usingBytes } = b.in;
  gate.resolve();
  assert.equal(scheduledCount, 2000);
  assert(held < usingBytes + 3 * MiB, `${held} bytes are held for ${usingBytes} of permits`);
});

simulated("each header of a received message takes permits, however short", async (cluster) => {
  const [a, b] = await cluster.pair();
  const headers = new Map(times(64, (i) => [`${i}`, ""]));
  const permits = new Promise<number>((resolve) => b.handle(Note, () => resolve(b.in.usingBytes)));
  a.send(Message.out(Note, new Uint8Array(), { headers }), b.address);
  assert(await permits > 16 * KiB);
});
