import assert from "node:assert/strict";
import { itemsOf, PortOutbox } from "../../lib/workers/outbox.ts";
import type { PortBatch } from "../../lib/workers/protocol.ts";
import { test } from "../support/test.ts";

test("items are posted in one batch, and a large buffer is transferred only if that is allowed", async () => {
  const hops: PortBatch[] = [];
  const outbox = new PortOutbox<[Uint8Array]>({
    postMessage: (batch, transfer) => hops.push(structuredClone(batch, { transfer }) as never),
  });
  const [given, kept, part] = [1, 2, 3].map((n) => new Uint8Array(10_000).fill(n));
  for (let i = 0; i < 100; i++) outbox.add([outbox.pack(Uint8Array.of(i), true)]);
  outbox.add([outbox.pack(given, true)]);
  outbox.add([outbox.pack(kept, false)]);
  outbox.add([outbox.pack(part.subarray(1), true)]);
  await undefined;
  assert.deepEqual([hops.length, hops[0].chunks.length], [1, 1]);
  assert(!hops[0].fields.some(ArrayBuffer.isView), "Deno would visit each of its bytes");
  assert.deepEqual(itemsOf<[Uint8Array]>(hops[0]).slice(98).map(([[first]]) => first), [
    98,
    99,
    1,
    2,
    3,
  ]);
  assert.deepEqual([given.length, kept.length, part.length], [0, 10_000, 10_000]);
});
