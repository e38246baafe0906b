import assert from "node:assert/strict";
import { bytes, ConnectionType, defineVerb, Message, Verb } from "../../mod.ts";
import {
  assertBytes,
  budgets,
  Echo,
  failure,
  KiB,
  MiB,
  Note,
  ONE,
  outcome,
  randomBytes,
  simulated,
  sum,
  times,
  Urgent,
  Work,
} from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";
import { rawMessage } from "../support/wire.ts";

const TINY = { limits: { inbound: budgets(16 * KiB, 64 * KiB, 96 * KiB) } };

simulated(
  "two nodes that flood each other with nested requests settle them all, and recover",
  async (cluster) => {
    const nodes = await cluster.pair(TINY);
    for (const node of nodes) {
      node.handle(
        Work,
        (payload, context) => node.request(Echo, payload, context.from, { parent: context }),
      );
    }
    const flood = Promise.all(times(600, (i) =>
      outcome(
        nodes[i % 2].request(Work, new Uint8Array(4 * KiB), nodes[1 - i % 2].address, {
          timeoutMs: 2000,
        }),
      )));
    while (cluster.now < 1900) {
      for (const [i, node] of nodes.entries()) {
        await node.request(
          Urgent,
          "",
          nodes[1 - i].address,
          { timeoutMs: 20 },
        );
      }
      await cluster.sleep(50);
    }
    // Without duplex a caller cannot be refused, so the deadlock lasts until its requests expire.
    const ends = new Set(await flood);
    assert.deepEqual([ends.has("OVERLOADED"), ends.has("TIMEOUT")], [
      cluster.duplex,
      !cluster.duplex,
    ]);
    assert(cluster.now <= 2000);
    for (const [i, node] of nodes.entries()) {
      await node.request(Work, ONE, nodes[1 - i].address, {
        timeoutMs: 200,
      });
    }
  },
);

simulated(
  "a message larger than the receiver's whole budget fails by size, and the next is answered",
  async (cluster) => {
    const a = await cluster.node();
    const b = await cluster.node(TINY);
    await Promise.all([
      failure(
        a.request(Echo, new Uint8Array(MiB), b.address),
        "TOO_LARGE",
        /receiver's limits.maxMessageBytes/,
      ),
      a.request(Verb.PING_REQ, ConnectionType.LARGE, b.address, {
        connection: ConnectionType.LARGE,
        timeoutMs: 50,
      }),
    ]);
    assert.equal(b.in.throttledCount, 0);
  },
);

simulated(
  "with the reserves used up by stuck handlers, reading stops and urgent verbs are answered",
  async (cluster) => {
    const node = await cluster.node(TINY);
    const senders = await cluster.pair();
    const release = Promise.withResolvers<Uint8Array>();
    node.handle(Work, () => release.promise);
    const stuck = senders.flatMap((sender) =>
      times(200, () => sender.request(Work, new Uint8Array(8 * KiB), node.address))
    );
    await cluster.sleep(1000);
    const held = () => sum(node.metrics().inbound.map((row) => row.usingReserveBytes));
    assert(held() > 80 * KiB && held() <= 96 * KiB);
    assert(
      senders.every((sender) => sender.out.pendingCount > 100),
      "the senders were not held back",
    );
    for (const sender of senders) await sender.request(Urgent, "", node.address, { timeoutMs: 20 });
    release.resolve(ONE);
    await Promise.all(stuck);
    assert(node.in.throttledNanos > 9e8);
  },
);

simulated("connections that wait for the reserve take turns", async (cluster) => {
  const node = await cluster.node({ limits: { inbound: budgets(KiB, 30 * KiB) } });
  const senders = [...await cluster.pair(), await cluster.node()];
  const order: string[] = [];
  node.handle(Work, (_, { from }) => (order.push(from), cluster.sleep(10).then(() => ONE)));
  await Promise.all(
    senders.flatMap((sender) =>
      times(10, () => sender.request(Work, new Uint8Array(20 * KiB), node.address))
    ),
  );
  for (const { address } of senders) {
    assert(order.slice(0, 15).filter((from) => from === address).length >= 4, order.join());
  }
});

simulated(
  "a message is decoded just before it runs, and one that has expired never",
  async (cluster) => {
    const [a, b] = await cluster.pair({ stages: { one: 1 } });
    const log: string[] = [];
    const request = {
      encode: bytes.encode,
      decode: (
        input: Parameters<typeof bytes.decode>[0],
      ) => (log.push(`decode ${input.remaining}`), input.readBytes()),
    };
    const Staged = defineVerb({ id: 2000, name: "STAGED", request, stage: "one" });
    b.handle(Staged, ({ length }) => (log.push(`run ${length}`), cluster.sleep(100)));
    for (const [size, timeoutMs] of [[1, 999], [200_000, 50], [100_000, 999], [2, 999], [3, 50]]) {
      a.send(
        Message.out(Staged, new Uint8Array(size), { timeoutMs }),
        b.address,
        ConnectionType.LARGE,
      );
    }
    await (await new Mock(cluster).dial(b.address)).send({
      verb: 2000,
      expiresIn: 0,
      payload: new Uint8Array(4),
    });
    await cluster.sleep(1000);
    assert.deepEqual(log, [
      "decode 1",
      "run 1",
      "decode 100000",
      "run 100000",
      "decode 2",
      "run 2",
    ]);
    assert.equal(b.dropped("TIMEOUT"), 3);
  },
);

simulated(
  "a stage limits how many of its handlers run, and leaves other verbs alone",
  async (cluster) => {
    const [a, b] = await cluster.pair({ stages: { disk: { concurrency: 3 } } });
    const Disk = defineVerb({
      id: 2000,
      name: "DISK",
      request: bytes,
      response: bytes,
      stage: "disk",
    });
    b.handle(Disk, async ([i]) => {
      await cluster.sleep(100);
      if (i % 2) throw new Error("odd");
      return ONE;
    });
    const all = Promise.all(times(9, (i) => outcome(a.request(Disk, Uint8Array.of(i), b.address))));
    await a.request(Echo, ONE, b.address, { timeoutMs: 20 });
    const [{ waitMs, ...stage }] = b.metrics().stages;
    assert.deepEqual(stage, { name: "disk", concurrency: 3, running: 3, queued: 6, shedCount: 0 });
    await cluster.sleep(50);
    assert.equal(b.metrics().stages[0].waitMs, waitMs + 50);
    await all;
    assert.equal(Math.floor(cluster.now / 100), 3);
  },
);

for (const how of ["aborted", "expired", "disconnected"]) {
  simulated(
    `a large message that is ${how} after two frames is freed, never runs, and the next is intact`,
    async (cluster) => {
      const [a, b] = await cluster.pair();
      const payload = randomBytes(10 * 131_000);
      const sizes: number[] = [];
      b.handle(Work, (received) => (sizes.push(received.length), received));
      await a.request(Echo, payload, b.address);
      const wire = cluster.network.connections[0];
      let sent = 0;
      wire.tap = ({ length }) => wire.stalled ||= sent <= 300_000 && (sent += length) > 300_000;
      const controller = new AbortController();
      const request = a.request(Work, payload.subarray(1), b.address, {
        signal: controller.signal,
        timeoutMs: 1000,
      }).catch((error) => error);
      await cluster.sleep(100);
      assert(b.in.usingBytes > payload.length);
      if (how === "aborted") controller.abort();
      if (how === "disconnected") wire.reset();
      assert(await request instanceof Error);
      await cluster.sleep(20);
      if (how === "expired") assert.equal(b.in.usingBytes, 0);
      cluster.network.heal();
      assertBytes(await a.request(Work, payload, b.address), payload);
      assert.deepEqual([sizes, b.in.usingBytes], [[payload.length], 0]);
    },
  );
}

simulated(
  "a peer that trickles a large message loses its permits, whatever expiry it claims",
  async (cluster) => {
    const node = await cluster.node({ timeouts: { transferMs: 3000 } });
    node.handle(Note, () => assert.fail());
    const socket = await new Mock(cluster).dial(node.address);
    await socket.frame(
      rawMessage({ verb: Note.id, flags: 0, expiresIn: 2 ** 50, size: 100 * MiB }),
      false,
    );
    await cluster.sleep(10);
    assert(node.in.usingBytes > 100 * MiB);
    await assert.rejects(async () => {
      while (cluster.now < 3500) await cluster.sleep(100).then(() => socket.frame(ONE, false));
    });
    assert.equal(node.in.usingBytes, 0);
    assert.match(node.seen.disconnect[0].error!.message, /timeouts.transferMs/);
  },
);

simulated(
  "a large message that has arrived no longer counts toward transferMs",
  async (cluster) => {
    const [a, b] = await cluster.pair({ timeouts: { transferMs: 1000 } });
    await a.request(Echo, randomBytes(MiB), b.address);
    await cluster.sleep(2000);
    assert.deepEqual([...a.seen.disconnect, ...b.seen.disconnect], []);
  },
);

simulated("a received message holds permits for its size and 512 bytes", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Note, () => cluster.sleep(100));
  times(3, () => a.send(Message.out(Note, ONE), b.address));
  await cluster.sleep(50);
  assert.equal(b.in.usingBytes, b.in.receivedBytes + 3 * 512);
});
