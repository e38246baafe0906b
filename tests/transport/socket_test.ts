// What the rest of the library assumes of a transport. Each runtime has its own sockets.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import type { LookupAddress, LookupAllOptions } from "node:dns";
import dns from "node:dns/promises";
import { once } from "node:events";
import net from "node:net";
import { splitEndpoint } from "../../mod.ts";
import { tcpTransport } from "../../lib/transport/tcp/tcp.ts";
import { TlsTransport } from "../../lib/transport/tls/tls.ts";
import { writeAll } from "../../lib/wire/read_buffer.ts";
import { Identity } from "../support/certificates.ts";
import { assertBytes, live, MiB, ONE, randomBytes, times, Urgent } from "../support/cluster.ts";
import { Child, freePort, pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";
import { connect, LOOPBACK, socketPair } from "./sockets.ts";

const tls = new Identity("ca").issue();

const PROXY_HEADERS = [
  Buffer.from("PROXY TCP4 127.0.0.1 127.0.0.1 40000 7000\r\n"),
  Buffer.from("0d0a0d0a000d0a515549540a2111000c7f0000017f0000019c401b58", "hex"),
];

for (const [mode, options] of [["TCP", undefined], ["TLS", tls]] as const) {
  const transport = options ? new TlsTransport(options) : tcpTransport;

  test(`a refused ${mode} port says so`, async () => {
    const expected = { code: "ECONNREFUSED", message: /refused/i };
    await assert.rejects(connect(transport, freePort()), expected);
  });

  live(`a ${mode} node on a port that is taken has the system's code`, async (cluster) => {
    const { port } = splitEndpoint((await cluster.node()).address);
    const expected = { code: "EADDRINUSE", message: /the port is in use/ };
    await assert.rejects(cluster.node({ port, tls: options }), expected);
  });

  test(`an aborted ${mode} dial rejects, as does accept once the port is closed`, async () => {
    const listener = await transport.listen(LOOPBACK);
    const address = { ...LOOPBACK, port: listener.port };
    await assert.rejects(transport.connect(address, AbortSignal.abort(), LOOPBACK.hostname));
    const accepting = (async () => {
      while (true) (await listener.accept()).close();
    })();
    listener.close();
    await assert.rejects(accepting);
    await assert.rejects(listener.accept());
  });

  for (const [writer, reader] of [["dialled", "accepted"], ["accepted", "dialled"]] as const) {
    test(`the ${reader} ${mode} socket, while not read, stops its writer, and loses nothing`, async () => {
      using pair = await socketPair(transport);
      using other = await socketPair(transport);
      const sent = randomBytes(48 * MiB);
      // Reusing one buffer for every write proves that a completed write no longer uses it.
      const piece = new Uint8Array(MiB / 4);
      let written = 0;
      const writing = (async () => {
        for (; written < sent.length; written += piece.length) {
          piece.set(sent.subarray(written, written + piece.length));
          await writeAll(pair[writer], piece);
        }
        pair[writer].close();
      })();
      // The writer has stopped once a neighbour has made many round trips with no progress here.
      for (let still = 0, last = 0; still < 200; last = written) {
        await other.dialled.write(ONE);
        await other.accepted.read(new Uint8Array(1));
        still = written === last ? still + 1 : 0;
      }
      assert(written < sent.length / 2, `${written} bytes were taken`);

      const received = new Uint8Array(sent.length + 1);
      let length = 0;
      for (let size = 1;; size = size * 7 % 200_003) {
        const count = await pair[reader].read(received.subarray(length, length + size));
        if (count === null) break;
        length += count;
      }
      await writing;
      assertBytes(received.subarray(0, length), sent);
    });
  }

  test(`reads on unref'd ${mode} sockets do not hold the process open`, async () => {
    const source = `import { tcpTransport } from "./lib/transport/tcp/tcp.ts";
      import { TlsTransport } from "./lib/transport/tls/tls.ts";
      import { socketPair } from "./tests/transport/sockets.ts";
      const options = ${JSON.stringify(options)};
      const { dialled, accepted } = await socketPair(options ? new TlsTransport(options) : tcpTransport);
      const read = (socket) => socket.read(new Uint8Array(9));
      const first = Promise.all([read(dialled), read(accepted)]);
      for (const socket of [dialled, accepted]) await socket.write(new Uint8Array(1));
      console.log((await first).join());
      // One is unref'd before its read, and one during it.
      dialled.unref();
      for (const socket of [dialled, accepted]) read(socket).then(() => console.log("ended"));
      accepted.unref();`;
    const result = await run(Deno.execPath(), ["run", "-q", "--allow-net", "-"], {
      input: new TextEncoder().encode(source),
      cwd: pathOf("."),
      signal: AbortSignal.timeout(20_000),
    });
    assert.deepEqual(result, { code: 0, stdout: "1,1\n", stderr: "" });
  });

  live(`a PROXY protocol header is named as the cause over ${mode}`, async (cluster) => {
    for (const settings of options ? [options, { ...options, optional: true }] : [undefined]) {
      const node = await cluster.node({ tls: settings });
      for (const [index, header] of PROXY_HEADERS.entries()) {
        const socket = await connect(tcpTransport, splitEndpoint(node.address).port);
        const refused = node.next("refused");
        await socket.write(header.subarray(0, 1));
        // A whole request, by which time the node has seen the first byte alone.
        await node.request(Urgent, "", node.address);
        await socket.write(header.subarray(1));
        const { error } = await refused;
        socket.close();
        assert.match(error.message, new RegExp(`PROXY protocol header \\(version ${index + 1}`));
      }
    }
  });

  live(`a ${mode} node that has run out of descriptors accepts again`, async (cluster) => {
    await using child = Child.limited(
      128,
      "tests/transport/echo_node.ts",
      options ? [JSON.stringify(options)] : [],
    );
    const address = await child.line();
    const known = await cluster.node({ tls: options });
    await known.request(Urgent, "", address);
    const { port } = splitEndpoint(address);
    const crowd = await Promise.all(times(200, () => connect(tcpTransport, port)));
    cluster.defer(() => crowd.forEach((socket) => socket.close()));
    assert.match(await child.line(), /Too many open files|EMFILE/);
    await known.request(Urgent, "", address);
    for (const socket of crowd) socket.close();
    const newcomer = await cluster.node({ tls: options });
    assert.equal(await newcomer.request(Urgent, "hi", address, { timeoutMs: 20_000 }), "hi");
  });
}

for (const how of ["destroy", "resetAndDestroy"] as const) {
  test(`a TLS client that leaves by ${how} without a byte is a clean end`, async () => {
    const listener = await new TlsTransport(tls).listen(LOOPBACK);
    for (const early of [true, false]) {
      const client = net.connect(listener.port, LOOPBACK.hostname);
      const [socket] = await Promise.all([listener.accept(), once(client, "connect")]);
      const opening = early ? undefined : socket.open!();
      await once(client[how](), "close");
      await (opening ?? socket.open!());
      assert.equal(await socket.read(new Uint8Array(1)), null);
      socket.close();
    }
    listener.close();
  });
}

test("names are looked up as the system does, and a bad one is named", async () => {
  assert.equal((await tcpTransport.resolve("localhost"))[0], "127.0.0.1");
  const expected = { code: /^E[A-Z_]+$/, message: /Cannot resolve no\.\.name/ };
  await assert.rejects(tcpTransport.resolve("no..name"), expected);
});

test("a name that is slow to resolve takes one of the system's lookups at a time", async () => {
  const { lookup } = dns;
  const slow = Promise.withResolvers<LookupAddress[]>();
  let asked = 0;
  Object.assign(dns, {
    lookup: (name: string, options: LookupAllOptions) =>
      name === "slow.test" ? (asked++, slow.promise) : lookup(name, options),
  });
  try {
    const waiting = times(5, () => tcpTransport.resolve("slow.test"));
    assert.equal((await tcpTransport.resolve("localhost"))[0], "127.0.0.1");
    assert.equal(asked, 1);
    slow.resolve([{ address: "127.0.0.9", family: 4 }]);
    assert.deepEqual(await Promise.all(waiting), times(5, () => ["127.0.0.9"]));
    await tcpTransport.resolve("slow.test");
    assert.equal(asked, 2, "an answer is not kept");
  } finally {
    Object.assign(dns, { lookup });
  }
});

const GREETINGS = {
  HTTP: Buffer.from("HTTP/1.1 400 Bad Request\r\n\r\n"),
  SSH: Buffer.from("SSH-2.0-test\r\n"),
  "a binary protocol": Buffer.from("850303ffff0102030405", "hex"),
};

for (const [protocol, greeting] of Object.entries(GREETINGS)) {
  test(`a TLS client at a port of ${protocol} gets an error with the likely cause`, async () => {
    const listener = await tcpTransport.listen(LOOPBACK);
    const dialling = connect(new TlsTransport(tls), listener.port);
    const socket = await listener.accept().finally(() => listener.close());
    await socket.write(greeting);
    await assert.rejects(dialling, /may not have TLS on, or .* another protocol/)
      .finally(() => socket.close());
  });
}
