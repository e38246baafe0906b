import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import {
  bytes,
  ConnectionType,
  defineVerb,
  json,
  Message,
  noReply,
  RequestFailure,
  RequestFailureReason,
  text,
  Verb,
} from "../../mod.ts";
import {
  assertBytes,
  Echo,
  failure,
  KiB,
  live,
  MiB,
  never,
  Note,
  ONE,
  outcome,
  randomBytes,
  simulated,
  textBytes,
  times,
  Urgent,
  Work,
} from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";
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
  "each connection is dialled on first use, by priority, size or choice",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const dialled = () =>
      a.seen.connect.filter((event) => event.direction === "outbound").map((event) =>
        event.connection
      );
    await a.request(Urgent, "x", b.address);
    assert.deepEqual(dialled(), ["urgent"]);
    await a.request(Urgent, "x".repeat(65515), b.address);
    assert.deepEqual(dialled(), ["urgent", "large"]);
    await a.request(Echo, new Uint8Array(65490), b.address);
    assert.deepEqual(dialled(), ["urgent", "large", "small"]);
    await a.request(Echo, new Uint8Array(MiB), b.address, { connection: ConnectionType.URGENT });
    await a.request(Verb.PING_REQ, ConnectionType.LARGE, b.address);
    const completed = (node: typeof a) =>
      Object.values(node.out.connections).map((row) => row.completed);
    assert.deepEqual([completed(a), completed(b)], [[2, 2, 1], [1, 1, 3]]);
  },
);

simulated("the sends of one turn leave in one write", async (cluster) => {
  const [a, b] = await cluster.pair();
  await a.request(Echo, ONE, b.address);
  let writes = 0;
  cluster.network.connections[0].tap = () => writes++;
  await Promise.all(times(100, () => a.request(Echo, ONE, b.address)));
  assert.equal(writes, 1);
});

simulated("a handler's exception stays private, unless it is a RequestFailure", async (cluster) => {
  const [a, b] = await cluster.pair();
  b.handle(Work, ([kind]) => {
    if (kind === 0) throw new Error("secret");
    if (kind === 1) return Promise.reject(null);
    throw new RequestFailure(RequestFailureReason.READ_SIZE, "too \x1b[31mbig");
  });
  for (const kind of [0, 1]) {
    const error = await failure(a.request(Work, Uint8Array.of(kind), b.address), "UNKNOWN");
    assert.deepEqual([error.message, error.peer, error.remote], [
      `WORK to ${b.address} failed with UNKNOWN`,
      b.address,
      true,
    ]);
  }
  await failure(
    a.request(Work, Uint8Array.of(2), b.address),
    "READ_SIZE",
    /too \\u\{1b\}\[31mbig$/,
  );
  assert.match(String(b.seen.handlerError[0].error), /secret/);
});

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

simulated(
  "a signal rejects with its reason, withdraws what is queued, and is let go",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const reason = new Error("enough");
    await assert.rejects(
      a.request(Echo, ONE, b.address, { signal: AbortSignal.abort(reason) }),
      reason,
    );
    const controller = new AbortController();
    const { signal } = controller;
    await Promise.all(times(1000, () => a.request(Echo, ONE, b.address, { signal })));
    assert.equal(getEventListeners(signal, "abort").length, 0);
    const requests = times(10, () => a.request(Echo, ONE, b.address, { signal }));
    assert.equal(getEventListeners(signal, "abort").length, 1);
    controller.abort(reason);
    await Promise.all(requests.map((request) => assert.rejects(request, reason)));
    await cluster.sleep(100);
    assert.deepEqual([b.in.receivedCount, a.dropped("ABORTED")], [1000, 10]);
  },
);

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

simulated(
  "a callback hears exactly one outcome, and one that throws harms nothing",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Work, ([kind], { message, from }) => {
      if (kind === 1) times(2, () => b.send(message.responseWith(ONE, { note: "é" }), from));
      if (kind === 2) {
        b.send(message.failureResponse(RequestFailureReason.INCOMPATIBLE_SCHEMA), from);
      }
      return noReply;
    });
    const heard: unknown[] = [];
    for (const kind of [1, 2, 3]) {
      a.sendWithCallback(Message.out(Work, Uint8Array.of(kind), { timeoutMs: 100 }), b.address, {
        onResponse(message) {
          heard.push([message.from, message.payload, message.header("note")]);
          throw new Error("from the callback");
        },
        onFailure: (from, reason) => heard.push([from, reason]),
      });
      await cluster.sleep(200);
    }
    assert.deepEqual(heard, [[b.address, ONE, "é"], [b.address, "INCOMPATIBLE_SCHEMA"], [
      b.address,
      "TIMEOUT",
    ]]);
    assert.deepEqual(a.seen.handlerError.map(({ source }) => source), ["callback"]);
  },
);

simulated("a 64-bit id is echoed exactly, under the verb's own response id", async (cluster) => {
  const [a, b] = await cluster.pair();
  const Wide = defineVerb({
    id: 2000,
    name: "WIDE",
    request: bytes,
    response: bytes,
    responseId: 2001,
  });
  b.handle(Wide, (payload) => payload);
  for (const id of [-(2 ** 31), 2 ** 53 - 1, 2n ** 63n - 1n, -(2n ** 63n)]) {
    const reply = await new Promise<Message>((onResponse, onFailure) =>
      a.sendWithCallback(Message.out(Wide, ONE, { id }), b.address, { onResponse, onFailure })
    );
    assert.deepEqual([reply.id, reply.verb.id], [id, 2001]);
  }
});

simulated("ids wrap within 31 bits and skip 0", async (cluster) => {
  const a = await cluster.node({ random: () => 1 - 2 / 2 ** 31 });
  const b = await cluster.node();
  const Id = defineVerb({ id: 2000, name: "ID", request: text, response: json<number>() });
  b.handle(Id, (_, { message }) => Number(message.id));
  assert.deepEqual(await Promise.all(times(4, () => a.request(Id, "", b.address))), [
    2 ** 31 - 2,
    2 ** 31 - 1,
    1,
    2,
  ]);
});

simulated(
  "a verb that the peer cannot handle fails by name, between two that run",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    await Promise.all([
      a.request(Echo, ONE, b.address),
      failure(
        a.request(Work, ONE, b.address),
        "UNKNOWN_VERB",
        /^WORK to .* no handler for the verb id 1002/,
      ),
      a.request(Echo, ONE, b.address),
      failure(a.request(Work, randomBytes(MiB), b.address), "UNKNOWN_VERB"),
    ]);
    assert.deepEqual(b.seen.disconnect, []);
  },
);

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

simulated(
  "neither a reply meant for an earlier process nor another peer's settles a request",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    const asked: Message<Uint8Array, Uint8Array>[] = [];
    b.handle(Work, (_, { message }) => (asked.push(message), noReply));
    const first = failure(a.request(Work, ONE, b.address), "CLOSED");
    await cluster.sleep(50);
    await a.shutdown({ graceful: false });
    await first;

    const again = await cluster.node(cluster.host(1));
    const second = again.request(Work, ONE, b.address);
    await cluster.sleep(50);
    b.send(asked[0].responseWith(Uint8Array.of(7)), again.address);
    await (await new Mock(cluster).dial(again.address)).send({
      verb: Verb.REQUEST_RSP,
      id: asked[1].id,
      payload: Uint8Array.of(8),
    });
    await cluster.sleep(50);
    b.send(asked[1].responseWith(Uint8Array.of(9)), again.address);
    assert.deepEqual([...await second], [9]);
    assert.equal(again.metrics().droppedByVerb.REQUEST_RSP, 2);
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

simulated(
  "a nested request's failure does not claim that the outer handler never ran",
  async (cluster) => {
    const [a, b] = await cluster.pair();
    b.handle(Work, (payload, parent) => b.request(Work, payload, a.address, { parent }));
    await failure(
      a.request(Work, ONE, b.address),
      "UNKNOWN",
      /failed with UNKNOWN: WORK to .* UNKNOWN_VERB/,
    );
  },
);

simulated("a handler's signal aborts at shutdown", async (cluster) => {
  const [a, b] = await cluster.pair();
  const signal = new Promise<AbortSignal>((resolve) =>
    b.handle(Note, (_, context) => (resolve(context.signal), never()))
  );
  a.send(Message.out(Note, ONE), b.address);
  assert.equal((await signal).aborted, false);
  await b.shutdown({ graceful: false });
  assert.equal((await signal).reason.reason, "CLOSED");
});
