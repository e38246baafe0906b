import assert from "node:assert/strict";
import { bytes, type Codec, ConnectionType, defineVerb, Message, text } from "../../mod.ts";
import {
  assertBytes,
  budgets,
  Echo,
  failure,
  KiB,
  live,
  MiB,
  Note,
  outcome,
  randomBytes,
  simulated,
  times,
  Urgent,
} from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";

const note = (size: number, timeoutMs?: number) =>
  Message.out(Note, new Uint8Array(size), { timeoutMs });

function fill(send: () => boolean): number {
  let count = 0;
  while (send()) assert(++count < 1e6, "it was never refused");
  return count;
}

for (const side of ["encode", "decode"] as const) {
  simulated(
    `1,000 messages that fail to ${side} each fail alone, and leak no permit`,
    async (cluster) => {
      const limits = budgets(64 * KiB, 128 * KiB);
      const [a, b] = await cluster.pair({ limits: { outbound: limits, inbound: limits } });
      const faulty: Codec<Uint8Array> = {
        encode(value, out) {
          out.writeBytes(value);
          if (side === "encode") throw new Error("cannot encode");
        },
        // The codecs fail by throwing, by reading too much and by reading too little.
        decode: (input) =>
          input.remaining % 3 === 0
            ? assert.fail()
            : input.readBytes(input.remaining + (input.remaining % 3 === 1 ? 1 : -1)),
      };
      const Bad = defineVerb({ id: 2000, name: "BAD", request: faulty, response: bytes });
      const BadReply = defineVerb({
        id: 2001,
        name: "BAD_REPLY",
        request: bytes,
        response: faulty,
      });
      b.handle(Bad, () => assert.fail());
      b.handle(BadReply, (payload) => payload);
      for (let i = 0; i < 1000; i++) {
        const payload = new Uint8Array(i % 10 === 0 ? 100 * KiB + i : i);
        await Promise.all([
          failure(a.request(i % 4 === 0 ? BadReply : Bad, payload, b.address), "SERIALIZATION"),
          a.request(Echo, new Uint8Array(1), b.address),
        ]);
      }
      await a.request(Echo, new Uint8Array(100 * KiB), b.address);
      assert.deepEqual([...a.seen.disconnect, ...b.seen.disconnect], []);
      assert.equal(a.dropped("SERIALIZATION") + b.dropped("SERIALIZATION"), 1000);
    },
  );
}

simulated(
  "a message takes its connection's budget, then the peer's reserve, then the global one",
  async (cluster) => {
    const a = await cluster.node({
      limits: { outbound: budgets(100 * KiB, 200 * KiB, 300 * KiB) },
    });
    const [b, c] = await cluster.pair();
    const size = 10 * KiB - 600;
    assert.equal(fill(() => a.send(note(size), b.address)), 30);
    assert.equal(fill(() => a.send(note(size), c.address)), 20);
    assert.equal(fill(() => a.send(note(size), c.address, ConnectionType.LARGE)), 10);
    const refused = failure(
      a.request(Echo, new Uint8Array(size), b.address),
      "OVERLOADED",
      /await ready/,
    );
    assert.equal(a.callbacks.size, 0, "the refusal was not at once");
    await refused;
    assert.equal(await a.request(Urgent, "through", c.address), "through");
    assert.deepEqual([a.out.overloadCount, a.seen.overload.length], [2, 4]);
  },
);

simulated(
  "empty messages to a peer that never reads are refused at a bounded count",
  async (cluster) => {
    const a = await cluster.node({ limits: { outbound: budgets(64 * KiB, MiB) } });
    const mock = await new Mock(cluster).listen((socket) => socket.accept());
    for (let turn = 0; turn < 30; turn++) {
      fill(() => a.send(note(0), mock.address));
      assert(a.out.pendingCount <= (64 * KiB + MiB) / 512);
      await cluster.sleep(10);
    }
    assert.equal(fill(() => a.send(note(0), mock.address)), 0);
  },
);

simulated(
  "messages for a down peer expire on time, and make room for new ones",
  async (cluster) => {
    const a = await cluster.node();
    for (let i = 0; i < 5000; i++) a.send(note(i % 300, 100 * (1 + i % 10)), "127.0.1.99:7000");
    for (let step = 1; step <= 10; step++) {
      await cluster.sleep(step === 1 ? 101 : 100);
      assert.deepEqual([a.out.expiredCount, a.out.pendingCount], [500 * step, 5000 - 500 * step]);
    }
    assert(a.send(note(3 * MiB), "127.0.1.99:7000"));
  },
);

simulated("messages that outlive their neighbours in the queue arrive intact", async (cluster) => {
  const a = await cluster.node();
  const payloads = times(600, (i) => randomBytes(i * 7 % 5000, i));
  const replies = payloads.map((payload, i) =>
    a.request(Echo, payload, "127.0.1.2:7000", { timeoutMs: i % 3 ? 10 + i % 50 : 9000 }).catch(
      () => undefined,
    )
  );
  await cluster.sleep(100);
  await cluster.node();
  for (const [i, reply] of (await Promise.all(replies)).entries()) {
    assert.deepEqual(reply, i % 3 ? undefined : payloads[i]);
  }
});

simulated("a peer that is down cannot eat the reserves", async (cluster) => {
  const a = await cluster.node({ limits: { outbound: budgets(100 * KiB, MiB) } });
  const b = await cluster.node();
  const down = "127.0.1.99:7000";
  // The peer took the reserves before its first dial had failed.
  fill(() => a.send(note(10 * KiB), down));
  await a.next("connectError");
  await a.request(Echo, new Uint8Array(900 * KiB), b.address);
  assert.equal(a.out.usingReserveBytes, 0);
  await failure(a.request(Echo, new Uint8Array(20 * KiB), down), "OVERLOADED", /the peer is down/);
});

simulated("a message past the size limit is refused by the sender", async (cluster) => {
  const [a, b] = await cluster.pair({ limits: { maxMessageBytes: 1000 } });
  await failure(
    a.request(Echo, new Uint8Array(1000), b.address),
    "TOO_LARGE",
    /maxMessageBytes is 1000/,
  );
  await failure(a.request(Urgent, "x".repeat(MiB), b.address), "TOO_LARGE");
  const Big = defineVerb({ id: 2000, name: "BIG", request: text, response: text });
  b.handle(Big, () => "x".repeat(2000));
  await failure(a.request(Big, "", b.address), "TOO_LARGE", /the reply was not sent/);
});

simulated(
  "a payload whose versions can never fit together is too large, not overloaded",
  async (cluster) => {
    const [a, b] = await cluster.pair({ limits: { outbound: budgets(KiB, 100 * KiB) } });
    const request: Codec<Uint8Array> = {
      ...bytes,
      encode: (value, out) => out.writeBytes(value.with(0, out.version)),
    };
    const Versioned = defineVerb({ id: 2000, name: "VERSIONED", request, response: bytes });
    await failure(
      a.request(Versioned, new Uint8Array(60 * KiB), b.address),
      "TOO_LARGE",
      /all accepted versions/,
    );
  },
);

simulated("writability follows the high and low water marks", async (cluster) => {
  const a = await cluster.node({ limits: { outbound: budgets(40_000, MiB) } });
  const to = "127.0.1.2:7000";
  assert.deepEqual(a.writability(to), {
    isWritable: true,
    pendingBytes: 0,
    bytesBeforeUnwritable: 20_001,
    bytesBeforeWritable: 0,
  });
  for (const timeoutMs of [100, 200, 300]) {
    assert(a.writability(to).isWritable);
    a.send(note(8000, timeoutMs), to);
  }
  const { pendingBytes, ...rest } = a.writability(to);
  assert.deepEqual(rest, {
    isWritable: false,
    bytesBeforeUnwritable: 0,
    bytesBeforeWritable: pendingBytes - 10_000,
  });
  await a.ready(to, { connection: ConnectionType.URGENT });
  await assert.rejects(a.ready(to, { signal: AbortSignal.abort(new Error("stop")) }), /stop/);
  assert.equal(cluster.now, 0);
  await a.ready(to);
  assert.equal(cluster.now, 200);
});

simulated("ready rejects when the service shuts down", async (cluster) => {
  const a = await cluster.node();
  a.send(note(3 * MiB), "127.0.1.99:7000");
  await Promise.all([
    failure(a.ready("127.0.1.99:7000"), "CLOSED"),
    a.shutdown({ graceful: false }),
  ]);
});

live(
  "a producer that awaits ready moves a million messages through a slow consumer, in order",
  async (cluster) => {
    const limits = budgets(256 * KiB, 256 * KiB);
    const [a, b] = await cluster.pair({
      limits: { outbound: limits, inbound: limits },
      stages: { slow: 1 },
    });
    const counter: Codec<number> = {
      encode: (n, out) => out.writeInt(n),
      decode: (input) => input.readInt(),
    };
    const Count = defineVerb({
      id: 2000,
      name: "COUNT",
      request: counter,
      stage: "slow",
      timeoutMs: 120_000,
    });
    const done = Promise.withResolvers<void>();
    let next = 0;
    b.handle(Count, (n) => {
      if (n !== next++) done.reject(new Error(`${n} came in place of ${next - 1}`));
      if (next === 1_000_000) done.resolve();
      if (n % 50 === 0) {
        return new Promise((resolve) => n % 2000 ? setImmediate(resolve) : setTimeout(resolve, 1));
      }
    });
    for (let n = 0; n < 1_000_000; n++) {
      await a.ready(b.address);
      assert(a.send(Message.out(Count, n), b.address));
    }
    await done.promise;
    assert(b.in.throttledCount > 0, "the consumer never pushed back");
    assert.deepEqual([...a.metrics().dropped, ...b.metrics().dropped], []);
  },
);

live("an urgent request overtakes a large message that was sent before it", async (cluster) => {
  const [a, b] = await cluster.pair();
  await Promise.all([
    a.request(Urgent, "", b.address),
    a.request(Echo, new Uint8Array(MiB), b.address),
  ]);
  const payload = randomBytes(32 * MiB);
  const large = a.request(Echo, payload, b.address);
  await a.request(Urgent, "", b.address);
  assert.equal(a.out.connections.large.pending, 1);
  assertBytes(await large, payload);
});

simulated(
  "40 large messages at once, more than there are bulk buffers for, all arrive whole",
  async (cluster) => {
    const node = await cluster.node();
    const peers = await Promise.all(times(40, () => cluster.node()));
    await Promise.all(peers.map(async ({ address }, i) => {
      const payload = randomBytes(MiB, i);
      assert.deepEqual(await node.request(Echo, payload, address), payload);
    }));
  },
);

simulated("limits.maxPendingRequests and limits.maxPeers refuse at once", async (cluster) => {
  const a = await cluster.node({ limits: { maxPendingRequests: 3, maxPeers: 2 } });
  const ask = (host: number) => outcome(a.request(Urgent, "", `127.0.1.${host}:7000`));
  assert.deepEqual(await Promise.all([8, 9, 10, 9, 9].map(ask)), [
    "TIMEOUT",
    "TIMEOUT",
    "OVERLOADED",
    "TIMEOUT",
    "OVERLOADED",
  ]);
  assert.equal(await ask(10), "TIMEOUT", "an idle peer did not make way");
});
