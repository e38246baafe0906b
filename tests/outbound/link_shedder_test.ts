import assert from "node:assert/strict";
import { Message } from "../../mod.ts";
import { KiB, Note, ONE, outcome, simulated, times } from "../support/cluster.ts";
import { count, offer, Query, server } from "../support/load.ts";

const THIN = { duplex: true, bytesPerSecond: 200 * KiB };

for (const way of ["requests", "replies"]) {
  for (const [size, load] of [[4 * KiB, 1.2], [4 * KiB, 10], [70 * KiB, 3]]) {
    simulated(
      `a low-bandwidth link goes on carrying ${way} of ${size} bytes at ${load} times its rate`,
      async (c) => {
        const [a, b] = await c.pair();
        const block = new Uint8Array(size);
        const [request, reply] = way === "requests" ? [block, ONE] : [ONE, block];
        let ran = 0;
        b.handle(Query, () => (ran++, reply));
        const capacity = THIN.bytesPerSecond / size;
        const ends = await offer(
          c,
          load * capacity,
          15_000,
          () => a.request(Query, request, b.address),
        );
        const answered = count(
          ends.filter(({ sentAt }) => sentAt >= 10_000),
          "OK",
        );
        assert(answered >= 0.8 * 5 * capacity, `${answered} of ${5 * capacity}`);
        assert(ran <= ends.length - count(ends, "OVERLOADED"), "a refused one ran");
        await c.sleep(300);
        await a.request(Query, request, b.address, { timeoutMs: 20 + 1000 / capacity });
      },
      THIN,
    );
  }
}

simulated(
  "a low-bandwidth link with a small buffer, and a peer that reports nothing, goes on",
  async (c) => {
    const [a, b] = await c.pair();
    b.handle(Query, () => ONE);
    const ends = await offer(
      c,
      150,
      8000,
      () => a.request(Query, new Uint8Array(4 * KiB), b.address),
    );
    assert(
      count(ends.filter(({ sentAt }) => sentAt >= 4000), "OK") >= 160,
    );
  },
  { ...THIN, duplex: false, bufferBytes: 16 * KiB },
);

simulated(
  "a low-bandwidth link refuses nothing of a burst that it can carry in time",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Query, () => ONE);
    const ask = () => a.request(Query, new Uint8Array(4 * KiB), b.address);
    assert(count(await offer(cluster, 200, 4000, ask), "OVERLOADED") > 0);
    await cluster.sleep(1000);
    await Promise.all(times(47, ask));
  },
  { ...THIN, bufferBytes: 32 * KiB },
);

simulated(
  "a low-bandwidth link stays full of one-way messages, of which none is shed",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    let ran = 0;
    b.handle(Note, () => void ran++);
    const note = Message.out(Note, new Uint8Array(KiB), { timeoutMs: 1000 });
    await offer(cluster, 400, 8000, () => Promise.resolve(a.send(note, b.address)));
    assert.equal(a.out.overloadCount, 0);
    assert(ran > 0.8 * 8 * 200, `${ran} ran`);
  },
  THIN,
);

simulated("callers that ask again as soon as they are refused let time pass", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Query, () => ONE);
  const block = new Uint8Array(4 * KiB);
  await Promise.all(times(80, async () => {
    while (cluster.now < 4000) await outcome(a.request(Query, block, b.address));
  }));
  assert(a.out.overloadCount > 0);
}, THIN);

simulated("a low-bandwidth link leaves a request time for its handler", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Query, () => cluster.sleep(200).then(() => ONE));
  const ends = await offer(
    cluster,
    200,
    10_000,
    () => a.request(Query, new Uint8Array(2 * KiB), b.address),
  );
  assert(count(ends.filter(({ sentAt }) => sentAt >= 6000), "OK") >= 0.8 * 400);
}, { ...THIN, bufferBytes: 50 * KiB });

simulated("a stage behind a low-bandwidth link counts the wait in that link", async (cluster) => {
  const [node, caller] = [await server(cluster, "stage"), await cluster.node()];
  const request = new Uint8Array(2 * KiB).fill(15);
  const ends = await offer(
    cluster,
    200,
    10_000,
    () => caller.request(Query, request, node.address),
  );
  const answered = count(ends.filter(({ sentAt }) => sentAt >= 6000), "OK");
  assert(answered >= 0.9 * 4000 / 15, `${answered} were answered`);
}, { ...THIN, bufferBytes: 50 * KiB });
