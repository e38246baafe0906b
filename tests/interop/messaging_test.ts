import assert from "node:assert/strict";
import { Message, type MessageParams, type Socket, type Transport } from "../../mod.ts";
import { SystemClock } from "../../lib/base/clock.ts";
import { tcpTransport } from "../../lib/transport/tcp/tcp.ts";
import { Identity } from "../support/certificates.ts";
import { failure, MiB, ONE, randomBytes, type TestNode, times } from "../support/cluster.ts";
import { Jvm } from "./jvm.ts";
import { assertConnections, exchange, peerOf, Range } from "./peer.ts";
import { test } from "../support/test.ts";

/** With the envelope, these straddle the large-message threshold and one frame, byte by byte. */
const SIZES = [0, ...times(24, (i) => 65_490 + i), ...times(24, (i) => 131_045 + i), 20 * MiB];

/** TCP that can flip one bit, `offset` bytes into what is next written or read. */
function damagingTransport() {
  const offsets = { write: -1, read: -1 };
  const pass = (way: "read" | "write", bytes: Uint8Array) => {
    if (offsets[way] >= 0 && offsets[way] < bytes.length) bytes[offsets[way]] ^= 1;
    offsets[way] -= bytes.length;
  };
  const wrap = (socket: Socket): Socket => ({
    localAddress: socket.localAddress,
    remoteAddress: socket.remoteAddress,
    close: () => socket.close(),
    async write(bytes) {
      pass("write", bytes);
      for (let at = 0; at < bytes.length;) at += await socket.write(bytes.subarray(at));
      return bytes.length;
    },
    read: (buffer) =>
      socket.read(buffer).then((count) => (pass("read", buffer.subarray(0, count ?? 0)), count)),
  });
  const transport: Transport = {
    ...tcpTransport,
    connect: (...args) => tcpTransport.connect(...args).then(wrap),
    listen: (address) =>
      tcpTransport.listen(address).then((listener) => ({
        ...listener,
        accept: () => listener.accept().then(wrap),
      })),
  };
  return { transport, offsets };
}

test("Cassandra 5.0.9's MessagingService", { timeout: 900_000 }, async (t) => {
  await using jvm = await Jvm.harness();
  const counters = (peer: string) => jvm.do("counters", { peer });

  for (const version of [12, 13]) {
    for (const framing of ["crc", "lz4", "unprotected"] as const) {
      await t.step(
        `version ${version}, ${framing}: every connection, size and failure, both ways`,
        async () => {
          await using node = await peerOf(jvm, { framing, acceptVersions: { max: version } });
          await exchange(jvm, node, SIZES);
          assertConnections(node, { version, framing });
          assert.deepEqual(await counters(node.address), {
            expired: 0,
            errors: 0,
            recovered: 0,
            unrecovered: 0,
          });
        },
      );
    }
  }

  await t.step("custom params and a message's life, both ways", async () => {
    await using node = await peerOf(jvm);
    const headers = { "é😀": "ü", empty: "" };
    const reply = await new Promise<Message>((onResponse, onFailure) => {
      node.sendWithCallback(Message.out(Range, ONE, { headers, timeoutMs: 7000 }), jvm.address, {
        onResponse,
        onFailure,
      });
    });
    const { life, ...rest } = await jvm.do("ask", {
      peer: node.address,
      size: 1,
      headers,
      timeoutMs: 7000,
    });
    assert.deepEqual([reply.header("é😀"), reply.header("empty"), rest], ["ü", "", {
      outcome: "OK",
      ...headers,
    }]);
    for (const ms of [life, reply.header("life")]) assert(ms > 5000 && ms <= 7001, `${ms} ms`);
  });

  await t.step("a message that has expired is skipped, both ways", async () => {
    let skewMs = -60_000;
    const clock = Object.assign(new SystemClock(), { wallTime: () => Date.now() + skewMs });
    await using node = await peerOf(jvm, { hostname: "127.0.0.3", clock, trustClocks: true });
    await failure(node.request(Range, ONE, jvm.address, { timeoutMs: 1000 }), "TIMEOUT");
    skewMs = 60_000;
    assert.deepEqual(await jvm.do("ask", { peer: node.address, size: 1, timeoutMs: 1000 }), {
      outcome: "TIMEOUT",
    });
    skewMs = 0;
    await node.request(Range, ONE, jvm.address);
    assert.deepEqual([(await counters(node.address)).expired, node.in.expiredCount], [1, 1]);
  });

  await t.step("ids that have wrapped, both ways", async () => {
    await using node = await peerOf(jvm);
    const ids: unknown[] = [];
    node.inboundSink.add(({ id }) => ids.push(id) > 0);
    await jvm.do("setNextId", { id: 2 ** 31 - 1 });
    for (let i = 0; i < 2; i++) {
      assert.deepEqual(await jvm.do("ask", { peer: node.address, size: 1 }), { outcome: "OK" });
    }
    for (const id of [-1, 2n ** 63n - 1n]) {
      await new Promise((onResponse, onFailure) =>
        node.sendWithCallback(Message.out(Range, ONE, { id }), jvm.address, {
          onResponse,
          onFailure,
        })
      );
    }
    assert.deepEqual(ids, [2 ** 31 - 1, -(2 ** 31), -1, 2n ** 63n - 1n]);
  });

  for (const [host, framing] of [[4, "crc"], [5, "lz4"]] as const) {
    await t.step(
      `a corrupt ${framing} frame in mid-stream costs its message alone, both ways`,
      async () => {
        const { transport, offsets } = damagingTransport();
        await using node = await peerOf(jvm, {
          hostname: `127.0.0.${host}`,
          transport,
          framing,
          timeouts: { probeAfterMs: 600_000 },
        });
        const ask = async (size: number) =>
          (await jvm.do("ask", { peer: node.address, size, timeoutMs: size > 100 ? 10_000 : 1000 }))
            .outcome;
        await exchange(jvm, node, [MiB]);

        offsets.write = 20;
        await failure(
          node.request(Range, randomBytes(100), jvm.address, { timeoutMs: 500 }),
          "TIMEOUT",
        );
        offsets.read = 20;
        assert.equal(await ask(100), "TIMEOUT");
        // Cassandra miscounts a damaged LZ4 frame that was stored, so the compressor must be at work.
        const halfRandom = randomBytes(MiB).map((byte, i) => i & 512 ? byte : 0);
        for (let i = 0; i < 3; i++) await node.request(Range, halfRandom, jvm.address);
        offsets.write = 200_000;
        await failure(node.request(Range, halfRandom, jvm.address), "UNKNOWN");
        offsets.read = 200_000;
        assert.equal(await ask(MiB), "UNKNOWN");

        await exchange(jvm, node, [MiB]);
        const { recovered, unrecovered } = await counters(node.address);
        assert.deepEqual([
          recovered,
          unrecovered,
          node.in.corruptFramesRecovered,
          node.seen.disconnect,
        ], [2, 0, 2, []]);
      },
    );
  }
});

/** Writes by way of the harness, and resolves to what each node answered. */
function write(jvm: Jvm, node: TestNode, params: MessageParams): Promise<Record<string, string>> {
  const heard: Record<string, string> = {};
  return new Promise((resolve) => {
    const hear = (from: string, outcome: string) => {
      heard[from] = outcome;
      if (Object.keys(heard).length > (params.forwardTo?.length ?? 0)) resolve(heard);
    };
    node.sendWriteWithCallback(Message.out(Range, ONE, { params }), jvm.address, {
      onResponse: ({ from }) => hear(from!, "OK"),
      onFailure: (from, reason, { message }) => hear(from, `${reason}: ${message}`),
    }, false);
  });
}

test("values that Cassandra cannot take, or ignores", { timeout: 900_000 }, async (t) => {
  await using jvm = await Jvm.harness();
  await using node = await peerOf(jvm);
  await using target = await peerOf(jvm, { hostname: "127.0.0.3" });
  const amongOthers = async (params: MessageParams) => {
    const [before, heard, after] = await Promise.all(
      [{}, params, {}].map((params) => write(jvm, node, params)),
    );
    assert.deepEqual([before, after], times(2, () => ({ [jvm.address]: "OK" })));
    assert.deepEqual(node.seen.disconnect, []);
    assert.equal((await jvm.do("counters", { peer: node.address })).errors, 0);
    return heard;
  };

  await t.step("a traceSession that is not a version 1 UUID fails alone, by name", async () => {
    const heard = await amongOthers({ traceSession: "8c5f1e0a-7b1d-4c3e-9a2f-0123456789ab" });
    assert.match(heard[jvm.address], /^SERIALIZATION: .*traceSession.*version 1/);
  });

  await t.step("a forwarding id past 2³¹ − 1 fails alone, by name", async () => {
    const heard = await amongOthers({ forwardTo: [{ address: target.address, id: 2 ** 31 }] });
    assert.match(heard[jvm.address], /^SERIALIZATION: .*forwardTo/);
    assert.match(heard[target.address], /^SERIALIZATION: /);
  });

  await t.step("a target is heard, though its copy has the id of the carrier", async () => {
    const ids: unknown[] = [];
    target.inboundSink.add(({ id }) => ids.push(id) > 0);
    const heard = await amongOthers({ forwardTo: [{ address: target.address, id: 2 ** 31 - 1 }] });
    assert.deepEqual(heard, { [jvm.address]: "OK", [target.address]: "OK" });
    assert.equal(ids.length, 1);
    assert.notEqual(ids[0], 2 ** 31 - 1);
  });
});

test("either side restarts, and the other reconnects by itself", { timeout: 900_000 }, async () => {
  await using stack = new AsyncDisposableStack();
  const first = await Jvm.harness();
  const node = stack.use(await peerOf(first));
  try {
    await exchange(first, node, [MiB]);
  } finally {
    await first[Symbol.asyncDispose]();
  }
  const second = stack.use(await Jvm.harness({ port: first.port }));
  await second.do("route", { peer: node.address, framing: "crc" });
  await exchange(second, node, [MiB]);

  await node.shutdown({ graceful: false });
  await exchange(second, stack.use(await peerOf(second, {}, false)), [MiB]);
});

test("mutual TLS with Cassandra's classes", { timeout: 900_000 }, async () => {
  const ca = new Identity("cluster CA");
  const theirs = ca.issue("cassandra", { rsa: true });
  await using jvm = await Jvm.harness({
    config: () => ({
      server_encryption_options: {
        internode_encryption: "all",
        require_client_auth: true,
        ssl_context_factory: {
          class_name: "org.apache.cassandra.security.PEMBasedSslContextFactory",
          parameters: { private_key: theirs.key + theirs.cert, trusted_certificates: ca.cert },
        },
      },
    }),
  });
  const names = new Set();
  const authenticate = ({ certificate }: { certificate?: { commonName?: string } }) =>
    !!names.add(certificate?.commonName);
  await using node = await peerOf(jvm, {
    tls: ca.issue("ours", { names: ["127.0.0.2"] }),
    authenticate,
  });
  await exchange(jvm, node, [0, MiB]);
  assertConnections(node, { version: 13, encrypted: true });
  assert.deepEqual([...names], ["cassandra"]);

  await using stranger = await peerOf(jvm, {
    hostname: "127.0.0.3",
    tls: { ...new Identity("another CA").issue(), ca: ca.cert },
  });
  await failure(
    stranger.request(Range, ONE, jvm.address, { timeoutMs: 1000 }),
    "TIMEOUT",
    /last connection error/,
  );
});
