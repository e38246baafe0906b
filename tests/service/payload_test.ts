import assert from "node:assert/strict";
import { ConnectionType, Message } from "../../mod.ts";
import {
  assertBytes,
  Echo,
  KiB,
  live,
  MiB,
  Note,
  randomBytes,
  simulated,
  textBytes,
  times,
} from "../support/cluster.ts";
import { concat } from "../support/wire.ts";

for (const framing of ["crc", "lz4", "unprotected"] as const) {
  live(`payloads of every size and kind round-trip with ${framing} framing`, async (cluster) => {
    const [a, b] = await cluster.pair({ framing });
    const around = (size: number) => times(5, (i) => size - 20 + 5 * i);
    for (
      const size of [
        0,
        1,
        128,
        2048,
        2049,
        ...around(20 * KiB),
        ...around(65515),
        ...times(22, (i) => 131051 + i),
        3 * MiB,
      ]
    ) {
      const mixed = concat([randomBytes(size >> 1), textBytes(size - (size >> 1))]);
      for (const payload of [randomBytes(size), textBytes(size), new Uint8Array(size), mixed]) {
        assert.deepEqual(await a.request(Echo, payload, b.address), payload);
      }
    }
    assert(b.seen.connect.every((event) => event.framing === framing));
  });
}

simulated("sockets that move 1 to 7 bytes a call lose nothing", async (cluster) => {
  const [a, b] = await cluster.pair();
  for (const size of [0, 500, 70_000]) {
    assertBytes(await a.request(Echo, randomBytes(size), b.address), randomBytes(size));
  }
}, { maxChunkBytes: 7 });

simulated("8 MiB reach a slow reader whole", async (cluster) => {
  const [a, b] = await cluster.pair();
  assertBytes(await a.request(Echo, randomBytes(8 * MiB), b.address), randomBytes(8 * MiB));
}, { bufferBytes: 10_000, delayMs: 3 });

simulated(
  "a payload is captured at the call, and a received one is the handler's to keep",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const kept: Uint8Array[] = [];
    b.handle(Note, (payload) => kept.push(payload));
    const sizes = [100, 5000, 100_000, MiB, ...times(1000, (i) => i)];
    for (const round of [0, 1]) {
      for (const size of sizes) {
        const payload = randomBytes(size, size + round);
        a.send(Message.out(Note, payload), b.address, ConnectionType.SMALL);
        payload.fill(0);
      }
      await cluster.sleep(100);
    }
    assert.equal(kept.length, 2 * sizes.length);
    kept.forEach((payload, i) =>
      assertBytes(
        payload,
        randomBytes(
          sizes[i % sizes.length],
          sizes[i % sizes.length] + Math.floor(i / sizes.length),
        ),
      )
    );
    for (const payload of kept) {
      assert(
        payload.buffer.byteLength <= Math.max(8 * KiB, payload.length + 64),
        "a payload pins a large buffer",
      );
    }
  },
);

simulated(
  "a small payload cannot be transferred away from under its neighbours",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const [first, second] = await Promise.all(
      [1, 2].map((n) => a.request(Echo, Uint8Array.of(n), b.address)),
    );
    assert.throws(() => structuredClone(first, { transfer: [first.buffer as ArrayBuffer] }));
    assert.deepEqual([...first, ...second], [1, 2]);
  },
);
