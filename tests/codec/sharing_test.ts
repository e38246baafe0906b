import assert from "node:assert/strict";
import { itemsOf, PortOutbox } from "../../lib/workers/outbox.ts";
import type { PortBatch } from "../../lib/workers/protocol.ts";
import { Echo, live } from "../support/cluster.ts";
import { test } from "../support/test.ts";

const SENT = [1, 2, 3].map((n) => new Uint8Array(100).fill(n));

/** Tries each way of taking a buffer on the first two. Where the buffer is shared, they throw. */
function assertLastIsKept([first, second, last]: Uint8Array[]) {
  const ways = [
    () => new ReadableStream({ type: "bytes", start: (stream) => stream.enqueue(first as never) }),
    () => (second.buffer as ArrayBuffer).transfer(),
  ];
  for (const way of ways) {
    try {
      way();
    } catch (error) {
      assert.match(`${error}`, /detach/);
    }
  }
  assert.deepEqual(last, SENT[2]);
}

live("a payload that is given away empties no other", async (cluster) => {
  const [a, b] = await cluster.pair();
  assertLastIsKept(await Promise.all(SENT.map((sent) => a.request(Echo, sent, b.address))));
});

test("nor does one that has crossed between threads", () => {
  let batch: PortBatch;
  const outbox = new PortOutbox<[Uint8Array]>({
    postMessage: (posted) => batch = posted as PortBatch,
  });
  for (const sent of SENT) outbox.add([outbox.pack(sent, false)]);
  outbox.flush();
  assertLastIsKept(itemsOf<[Uint8Array]>(batch!).flat());
});
