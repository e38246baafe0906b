import assert from "node:assert/strict";
import { defineVerb, Message, noReply, text } from "../../mod.ts";
import {
  assertBytes,
  Echo,
  failure,
  live,
  Note,
  ONE,
  outcome,
  randomBytes,
  simulated,
  times,
  Work,
} from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";

simulated(
  "a request expires on time, by its verb or by the call, and its handler's signal aborts",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const Slow = defineVerb({
      id: 2000,
      name: "SLOW",
      request: text,
      response: text,
      timeoutMs: 700,
    });
    const aborts: number[] = [];
    b.handle(
      Slow,
      (_, { signal }) =>
        new Promise((resolve) => signal.onabort = () => resolve(`${aborts.push(cluster.now)}`)),
    );
    for (const [options, expected] of [[undefined, 700], [{ timeoutMs: 50 }, 50]] as const) {
      const start = cluster.now;
      await failure(
        a.request(Slow, "", b.address, options),
        "TIMEOUT",
        new RegExp(`no reply in ${expected} ms`),
      );
      assert.equal(cluster.now - start, expected);
      await cluster.sleep(20);
      assert(Math.abs(aborts.pop()! - start - expected) < 5);
    }
    assert.deepEqual([a.metrics().timeouts, a.out.timeouts], [2, 2]);
  },
);

live("a timeout names the last connection error", async (cluster) => {
  const [a, b] = await cluster.pair();
  await b.shutdown();
  a.send(Message.out(Note, ONE), b.address);
  await a.next("connectError");
  const error = await failure(
    a.request(Echo, ONE, b.address, { timeoutMs: 10 }),
    "TIMEOUT",
    /last connection error.*refused/i,
  );
  assert(error.cause instanceof Error);
});

for (const offset of [60_000, -60_000]) {
  simulated(
    `a peer whose date is off by ${offset} ms, and steps, changes no deadline`,
    async (cluster) => {
      let skew = offset;
      const a = await cluster.node();
      const b = await cluster.node({ clock: cluster.network.clock.skewed(() => skew) });
      for (const [from, to] of [[a, b], [b, a]]) {
        to.handle(Work, async (payload) => {
          skew = -skew;
          await cluster.sleep(1000);
          return payload.length > 0 ? payload : noReply;
        });
        await from.request(Work, ONE, to.address, { timeoutMs: 2000 });
        const start = cluster.now;
        await failure(
          from.request(Work, new Uint8Array(0), to.address, { timeoutMs: 2000 }),
          "TIMEOUT",
        );
        assert.equal(cluster.now - start, 2000);
      }
    },
  );
}

simulated("with trustClocks, the time on the way counts against a message", async (cluster) => {
  for (const trustClocks of [false, true]) {
    const [a, b] = await cluster.pair({ trustClocks });
    b.handle(Work, (_, { timeLeftMs }) => Uint8Array.of(timeLeftMs / 100));
    await a.request(Echo, ONE, b.address);
    assert.deepEqual([...await a.request(Work, ONE, b.address, { timeoutMs: 2000 })], [
      trustClocks ? 15 : 20,
    ]);
  }
}, { delayMs: 500 });

simulated("a clock that ticks on every read cannot make a declared size wrong", async (cluster) => {
  const { clock } = cluster.network;
  let ticks = 0;
  const a = await cluster.node({
    clock: { ...clock.skewed(() => 0), now: () => clock.now() + ticks++ / 4 },
  });
  const b = await cluster.node();
  for (const boundary of [128, 16384]) {
    for (let timeoutMs = boundary - 2; timeoutMs < boundary + 4; timeoutMs++) {
      for (const size of [10, 65500, 131058]) {
        assertBytes(
          await a.request(Echo, randomBytes(size), b.address, { timeoutMs }),
          randomBytes(size),
        );
      }
    }
  }
});

simulated(
  "a reply, a queue expiry and a callback expiry in one tick give one outcome",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    await a.request(Echo, ONE, b.address);
    const outcomes = new Set();
    // The round trip takes 2 ms, and dialling anew takes 4.
    for (const redial of [false, true]) {
      for (const timeoutMs of times(16, (i) => i / 2)) {
        if (redial) a.interruptOutbound(b.address);
        const heard: string[] = [];
        a.sendWithCallback(Message.out(Echo, ONE, { timeoutMs }), b.address, {
          onResponse: () => heard.push("OK"),
          onFailure: (_, reason) => heard.push(reason),
        });
        await cluster.sleep(50);
        assert.equal(heard.length, 1);
        outcomes.add(heard[0]);
      }
    }
    assert.deepEqual(outcomes, new Set(["OK", "TIMEOUT"]));
  },
);

simulated(
  "30,000 unanswered requests leave the table at their deadline, with no more traffic",
  async (cluster) => {
    const a = await cluster.node();
    const mock = await new Mock(cluster).listen((socket) =>
      socket.accept().then(() => socket.drain())
    );
    const outcomes = times(
      30_000,
      () => outcome(a.request(Echo, ONE, mock.address, { timeoutMs: 1000 })),
    );
    await cluster.sleep(999);
    assert.equal(a.callbacks.size, 30_000);
    await cluster.sleep(2);
    assert.equal(a.callbacks.size, 0);
    assert.deepEqual(new Set(await Promise.all(outcomes)), new Set(["TIMEOUT"]));
  },
);

simulated("a nested request inherits its handler's deadline", async (cluster) => {
  const [a, b] = await cluster.pair();
  const c = await cluster.node();
  let left = 0;
  const nested = Promise.withResolvers<string>();
  c.handle(Work, (_, context) => (left = context.timeLeftMs, noReply));
  b.handle(Work, async (payload, context) => {
    await cluster.sleep(100);
    nested.resolve(outcome(b.request(Work, payload, c.address, { parent: context })));
    return noReply;
  });
  await failure(a.request(Work, ONE, b.address, { timeoutMs: 300 }), "TIMEOUT");
  assert(left > 180 && left <= 200, `${left} ms were left`);
  assert.equal(await Promise.race([nested.promise, cluster.sleep(10)]), "TIMEOUT");
});
