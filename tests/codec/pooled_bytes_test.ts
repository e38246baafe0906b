import assert from "node:assert/strict";
import { BufferPool } from "../../lib/base/buffer_pool.ts";
import { Scope } from "../../lib/base/scope.ts";
import { Timers } from "../../lib/base/timers.ts";
import { cbor } from "../../lib/codec/cbor/codec.ts";
import { type Codec, defineVerb, json, Message, noReply, pooledBytes, text } from "../../mod.ts";
import { VirtualClock } from "../../lib/testing/mod.ts";
import {
  assertBytes,
  Echo,
  failure,
  MiB,
  never,
  ONE,
  randomBytes,
  simulated,
  times,
} from "../support/cluster.ts";
import { test } from "../support/test.ts";

const Pooled = defineVerb({
  id: 2000,
  name: "POOLED",
  request: pooledBytes,
  response: pooledBytes,
});
const SIZES = [0, 100, 3000, 70_000, MiB + 1];

simulated(
  "a request's bytes last until its handler ends, and a reply's until they are released",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const views: Uint8Array[] = [];
    b.handle(Pooled, async (payload) => {
      views.push(payload, payload.subarray(1));
      await cluster.sleep(10);
      return payload;
    });
    for (const size of SIZES) {
      const reply = await a.request(Pooled, randomBytes(size), b.address);
      assertBytes(reply, randomBytes(size));
      reply[Symbol.dispose]();
      reply[Symbol.dispose]();
      assert.deepEqual([reply, ...views.splice(0)].map(({ length }) => length), [0, 0, 0]);
    }
  },
);

simulated(
  "a handler keeps its bytes though its interceptor has given up on it",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const kept = Promise.withResolvers<Uint8Array>();
    b.intercept({ handle: (_, next) => Promise.race([next(), cluster.sleep(10).then(() => ONE)]) });
    b.handle(
      Pooled,
      (payload) => cluster.sleep(100).then(() => (kept.resolve(payload.slice()), payload)),
    );
    assertBytes(await a.request(Pooled, randomBytes(MiB), b.address), ONE);
    assertBytes(await kept.promise, randomBytes(MiB));
  },
);

simulated("pooledBytes has the wire form of bytes", async (cluster) => {
  const [a, b] = await cluster.pair();
  const Same = defineVerb({
    id: Echo.id,
    name: Echo.name,
    request: pooledBytes,
    response: pooledBytes,
  });
  for (const size of SIZES) {
    using reply = await a.request(Same, randomBytes(size), b.address);
    assertBytes(reply, randomBytes(size));
  }
});

simulated("a buffer that is used again shows nothing of its last message", async (cluster) => {
  const [a, b] = await cluster.pair();
  const strays: number[] = [];
  b.handle(Pooled, (payload) => {
    const whole = new Uint8Array(payload.buffer);
    strays.push(whole.filter((byte) => byte !== 0 && byte !== payload[0]).length);
    whole.fill(payload[0]);
    return ONE;
  });
  for (const i of [1, 2, 3]) {
    await a.request(Pooled, new Uint8Array(MiB - 1000 * i).fill(i), b.address);
  }
  assert.deepEqual(strays, [0, 0, 0]);
});

simulated(
  "a handler that outlives the shutdown keeps its bytes, and one may transfer them",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const kept: Uint8Array[] = [];
    b.handle(
      Pooled,
      (payload) =>
        kept.push(kept.length === 0 ? new Uint8Array(payload.buffer.transfer()) : payload) === 1
          ? ONE
          : never(),
    );
    await a.request(Pooled, randomBytes(MiB), b.address);
    const second = failure(a.request(Pooled, randomBytes(MiB, 2), b.address), "CLOSED");
    await cluster.sleep(100);
    await Promise.all([second, b.shutdown({ graceful: false })]);
    assertBytes(kept[0], randomBytes(MiB));
    assertBytes(kept[1], randomBytes(MiB, 2));
  },
);

simulated("a forwarded copy is whole, though the bytes are released at once", async (cluster) => {
  const [a, relay] = await cluster.pair();
  const target = await cluster.node();
  relay.handle(Pooled, () => noReply);
  const copy = new Promise<Uint8Array>((resolve) =>
    target.handle(Pooled, (payload) => (resolve(payload.slice()), noReply))
  );
  a.send(
    Message.out(Pooled, randomBytes(MiB), { params: { forwardTo: [{ address: target.address }] } }),
    relay.address,
  );
  assertBytes(await copy, randomBytes(MiB));
});

simulated(
  "large text, JSON and CBOR values outlive the buffers that they came in",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const long = (i: number) => `${i}`.repeat(200_000);
    const cases = [[text, long], [json(), (i: number) => [long(i)]], [
      cbor(),
      (i: number) => [randomBytes(200_000, i), ONE],
    ]] as const;
    for (const [index, [codec, make]] of cases.entries()) {
      const request = codec as Codec<unknown>;
      const Any = defineVerb({
        id: 3000 + index,
        name: `ANY_${index}`,
        request,
        response: request,
      });
      b.handle(Any, (value) => value);
      const replies = [];
      for (const i of [1, 2, 3]) replies.push(await a.request(Any, make(i), b.address));
      assert.deepEqual(replies, [1, 2, 3].map((i) => make(i)));
    }
  },
);

test("the pool keeps at most 64 MiB, and nothing once it is idle", async () => {
  const clock = new VirtualClock();
  const pool = new BufferPool(new Timers(clock, new Scope()));
  /** How many of 80 buffers come back from the pool, rather than being new. */
  const reused = async (idleMs: number) => {
    for (const bytes of times(80, () => pool.take(MiB))) pool.give(bytes.fill(1, 0, 1));
    await clock.sleep(idleMs);
    return times(80, () => pool.take(MiB)).filter(([first]) => first === 1).length;
  };
  assert.deepEqual(await clock.run(async () => [await reused(1000), await reused(21_000)]), [
    64,
    0,
  ]);
});

test("a closed pool keeps nothing", () => {
  const pool = new BufferPool(new Timers(new VirtualClock(), new Scope()));
  const bytes = pool.take(MiB).fill(1);
  pool.close();
  pool.give(bytes);
  assert.deepEqual([bytes.length, pool.take(MiB)[0]], [0, 0]);
});
