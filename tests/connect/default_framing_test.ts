// Which connections go without a checksum when the `framing` option is not set.

import assert from "node:assert/strict";
import { type MessagingOptions, RequestFailure, type Socket, type Transport } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  assertBytes,
  Echo,
  KiB,
  live,
  randomBytes,
  simulated,
  type TestNode,
  type VirtualCluster,
} from "../support/cluster.ts";

const tls = new Identity("ca").issue();
const optional = { ...tls, optional: true };

/** Echoes a small and a large payload, and returns the framings of the requests' connections. */
async function framingsOf(a: TestNode, b: TestNode) {
  for (const sent of [randomBytes(100), randomBytes(300 * KiB)]) {
    assertBytes(await a.request(Echo, sent, b.address), sent);
  }
  const events = [
    ...a.seen.connect.filter(({ direction }) => direction === "outbound"),
    ...b.seen.connect.filter(({ direction }) => direction === "inbound"),
  ];
  return [...new Set(events.map(({ framing }) => framing))];
}

const CASES: [string, MessagingOptions, MessagingOptions, string][] = [
  ["plain TCP", {}, {}, "crc"],
  ["TLS", { tls }, { tls }, "unprotected"],
  ["TLS from a node without duplex", { tls, duplex: false }, { tls }, "crc"],
  // Cassandra has no duplex either.
  ["TLS to a node without duplex", { tls }, { tls, duplex: false }, "crc"],
  ["TLS with framing: crc", { tls, framing: "crc" }, { tls }, "crc"],
  ["TLS with a framing function", { tls, framing: () => "crc" }, { tls }, "crc"],
  ["TLS to a node with framing: crc", { tls }, { tls, framing: "crc" }, "unprotected"],
  ["optional TLS at both ends", { tls: optional }, { tls: optional }, "unprotected"],
  ["optional TLS to a node without TLS", { tls: optional }, {}, "crc"],
  ["plain TCP to a node with optional TLS", {}, { tls: optional }, "crc"],
];

for (const [name, dialler, acceptor, framing] of CASES) {
  live(`requests over ${name} have the framing ${framing}`, async (cluster) => {
    assert.deepEqual(await framingsOf(await cluster.node(dialler), await cluster.node(acceptor)), [
      framing,
    ]);
  });
}

const MARK = 0x5a;
const PAYLOAD = new Uint8Array(1000).fill(MARK);

/** A node whose transport claims TLS or not, and can damage each `PAYLOAD` that the node writes. */
async function customNode(
  cluster: VirtualCluster,
  { encrypted, damages, ...options }: MessagingOptions & { encrypted?: true; damages?: boolean },
) {
  const host = cluster.place();
  const wrap = (socket: Socket): Socket => ({
    ...socket,
    encrypted,
    write(bytes) {
      const copy = bytes.slice();
      const at = copy.findIndex((_, i) => [0, 1, 2, 3].every((k) => copy[i + 100 * k] === MARK));
      if (damages && at >= 0) copy[at + 50] ^= 1;
      return socket.write(copy);
    },
  });
  const transport: Transport = {
    ...host.transport,
    connect: (...args) => host.transport.connect(...args).then(wrap),
    async listen(address) {
      const listener = await host.transport.listen(address);
      return { ...listener, accept: () => listener.accept().then(wrap) };
    },
  };
  return await cluster.node({ ...host, transport, ...options });
}

for (const writer of ["dialler", "acceptor"]) {
  const pair = async (cluster: VirtualCluster, encrypted?: true, own: MessagingOptions = {}) => {
    const damaging = await customNode(cluster, { encrypted, damages: true, ...own });
    const other = await customNode(cluster, { encrypted });
    return writer === "dialler" ? [damaging, other] : [other, damaging];
  };
  const echo = ([a, b]: TestNode[]) =>
    a.request(Echo, PAYLOAD, b.address).then(
      (reply) => reply.every((byte) => byte === MARK) ? "intact" : "damaged",
      () => "not delivered",
    );

  simulated(`the ${writer} omits the checksum only if its socket is encrypted`, async (cluster) => {
    assert.equal(await echo(await pair(cluster)), "not delivered");
    assert.equal(await echo(await pair(cluster, true)), "damaged");
    assert.equal(await echo(await pair(cluster, true, { framing: "crc" })), "not delivered");
  }, { duplex: true });

  simulated(`a stream that the ${writer} writes keeps its checksum under TLS`, async (cluster) => {
    const [a, b] = await pair(cluster, true);
    b.handleStream("echo", ({ readable, writable }) => readable.pipeTo(writable));
    const { readable, writable } = await a.openStream("echo", b.address);
    ReadableStream.from([PAYLOAD]).pipeTo(writable).catch(() => {});
    await assert.rejects(readable.getReader().read(), RequestFailure);
  }, { duplex: true });
}

live("a framing of null, as a JSON file may give, is taken as not set", async (cluster) => {
  const [a, b] = await cluster.pair({ tls, framing: null as never });
  assert.deepEqual(await framingsOf(a, b), ["unprotected"]);
});
