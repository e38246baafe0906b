import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { Message, MessagingService, type PeerIdentity, type TlsOptions, Verb } from "../../mod.ts";
import { Identity } from "../support/certificates.ts";
import {
  assertBytes,
  type Cluster,
  Echo,
  live,
  MiB,
  Note,
  randomBytes,
  type TestNode,
  times,
  Urgent,
} from "../support/cluster.ts";
import { Mock } from "../support/mock.ts";
import { Child, pathOf, run } from "../support/process.ts";
import { concat } from "../support/wire.ts";
import { dialTls } from "./tls_client.ts";
import { test } from "../support/test.ts";

const ca = new Identity("cluster CA");
const otherCa = new Identity("another CA");
const tls = ca.issue();

/** Why `from` cannot connect to `to`. */
async function dialError(from: TestNode, to: string) {
  from.send(Message.out(Urgent, ""), to);
  const { error } = await from.next("connectError");
  await from.closeOutbound(to, { graceful: false });
  return error.message;
}

async function talks(cluster: Cluster, options: TlsOptions) {
  const [a, b] = [await cluster.node({ tls: options }), await cluster.node({ tls })];
  assert.equal(await a.request(Urgent, "hi", b.address), "hi");
}

for (const mode of ["plain TCP", "TLS"]) {
  live(`1,000 concurrent sends each way keep their order over ${mode}`, async (cluster) => {
    const nodes = await cluster.pair(mode === "TLS" ? { tls } : {});
    const received = nodes.map((node) =>
      new Promise((resolve) => {
        const sizes: number[] = [];
        node.handle(Note, ({ length }) => sizes.push(length) === 1000 && resolve(sizes));
      })
    );
    for (let i = 0; i < 2000; i++) {
      nodes[i % 2].send(Message.out(Note, randomBytes(10 * (i >> 1))), nodes[1 - i % 2].address);
    }
    assert.deepEqual(await Promise.all(received), times(2, () => times(1000, (i) => 10 * i)));
    assertBytes(
      await nodes[0].request(Echo, randomBytes(8 * MiB), nodes[1].address),
      randomBytes(8 * MiB),
    );
    for (const { seen } of nodes) {
      assert(
        seen.corruption.length === 0 &&
          seen.connect.every(({ encrypted }) => encrypted === (mode === "TLS")),
      );
    }
  });
}

live("a stream runs under the same TLS", async (cluster) => {
  const [a, b] = await cluster.pair({ tls });
  b.handleStream(
    "get",
    ({ writable }) => ReadableStream.from([randomBytes(6 * MiB)]).pipeTo(writable),
  );
  assertBytes(
    concat(await Array.fromAsync((await a.openStream("get", b.address)).readable)),
    randomBytes(6 * MiB),
  );
  await assert.rejects((await cluster.node()).openStream("get", b.address), /requires TLS/);
});

live(
  "no certificate, another CA's, an expired one, plaintext and a refused name run no handler",
  async (cluster) => {
    const good = await cluster.node({ tls });
    const node = await cluster.node({
      tls,
      authenticate: ({ certificate }) => certificate?.commonName !== "banned",
    });
    let runs = 0;
    node.handle(Note, () => runs++);
    const cases = [
      [{}, "tls", /certificate/i],
      [otherCa.issue(), "tls", /no authority in tls.ca signed it/],
      [ca.issue("old", { daysLeft: -1 }), "tls", /expired/i],
      [undefined, "tls", /did not use TLS/],
      [ca.issue("banned"), "authentication", /authenticate/],
    ] as const;
    for (const [credentials, reason, message] of cases) {
      const [refusal] = await Promise.all([
        node.next("refused"),
        dialTls(node.address, credentials && { ...credentials, ca: ca.cert }),
      ]);
      assert.equal(refusal.reason, reason);
      assert.match(refusal.error.message, message);
      await good.request(Urgent, "", node.address);
    }
    assert.equal(runs, 0);
    await Promise.all([node.next("disconnect"), dialTls(node.address, tls)]);
    assert.equal(runs, 1, "the same bytes do not run a handler even with a good certificate");
  },
);

live("a dialler names what is wrong with the peer, and never downgrades", async (cluster) => {
  const node = await cluster.node({ tls });
  const misnamed = await cluster.node({ tls: ca.issue("db", { names: ["db.example"] }) });
  const plain = await cluster.node();
  assert.match(
    await dialError(node, misnamed.address),
    /127\.0\.0\.1 is not in the cert's list|does not match/,
  );
  assert.match(
    await dialError(node, (await cluster.node({ tls: otherCa.issue() })).address),
    /no authority in tls.ca signed it/,
  );
  assert.match(await dialError(node, plain.address), /may not have TLS on/);
  assert.match(await dialError(plain, node.address), /requires TLS/);
  assert.match(plain.seen.refused[0].error.message, /speaks TLS, and this node has no tls option/);
  assert.deepEqual([...node.seen.connect, ...plain.seen.connect], []);
  await (await cluster.node({ tls: { ...tls, verifyHostname: false } })).request(
    Urgent,
    "",
    misnamed.address,
  );
});

live("an authority in the process's own store is not trusted", async (cluster) => {
  const stranger = otherCa.issue();
  const outsider = await cluster.node({ tls: { ...stranger, ca: ca.cert + otherCa.cert } });
  const store = await Deno.makeTempFile();
  cluster.defer(() => Deno.remove(store));
  await Deno.writeTextFile(store, otherCa.cert);
  const source = `import { MessagingService, Verb } from "@internode/messaging";
    import { dialTls } from "./tests/transport/tls_client.ts";
    await using node = new MessagingService({ port: 0, tls: ${JSON.stringify(tls)} });
    await node.listen();
    node.on("connect", () => console.log("connected"));
    await Promise.all([dialTls(node.address, ${
    JSON.stringify({ ...stranger, ca: ca.cert })
  }), new Promise((resolve) => node.on("refused", resolve))]);
    node.request(Verb.ECHO_REQ, undefined, "${outsider.address}").catch(() => {});
    console.log((await new Promise((resolve) => node.on("connectError", resolve))).error.message);`;
  const env = { DENO_CERT: store, NODE_EXTRA_CA_CERTS: store, SSL_CERT_FILE: store };
  const { stdout, stderr } = await run(Deno.execPath(), ["run", "--allow-net", "-"], {
    input: new TextEncoder().encode(source),
    cwd: pathOf("."),
    env,
  });
  assert.match(stdout, /^the TLS handshake failed.*\n$/, stderr);
});

live("authenticate sees the certificate, and mutual: false asks for none", async (cluster) => {
  const seen: PeerIdentity[] = [];
  const authenticate = (peer: PeerIdentity) => seen.push(peer) > 0;
  const own = ca.issue("node-1", { names: ["127.0.0.1", "n1.example", "spiffe://cluster/n1"] });
  const a = await cluster.node({ tls: own });
  await a.request(Urgent, "", (await cluster.node({ tls, authenticate })).address);
  await a.request(
    Urgent,
    "",
    (await cluster.node({ tls: { ...tls, mutual: false }, authenticate })).address,
  );
  const { fingerprint256, raw } = new X509Certificate(own.cert);
  assert.deepEqual(seen.map(({ certificate }) => certificate), [
    {
      commonName: "node-1",
      dnsNames: ["n1.example"],
      ipAddresses: ["127.0.0.1"],
      uris: ["spiffe://cluster/n1"],
      fingerprint256,
      raw: new Uint8Array(raw),
    },
    undefined,
  ]);
});

live("optional TLS lets a cluster turn it on node by node", async (cluster) => {
  const optional = { tls: { ...tls, optional: true } };
  const steps = [[{}, optional, false], [optional, optional, true], [
    optional,
    { tls },
    true,
  ]] as const;
  for (const [first, second, encrypted] of steps) {
    const [a, b] = [await cluster.node(first), await cluster.node(second)];
    await a.request(Urgent, "", b.address);
    assert.deepEqual(a.seen.connect.map((event) => event.encrypted), [encrypted]);
    await b.request(Urgent, "", a.address);
    assert.deepEqual(b.seen.connect.map((event) => event.encrypted), [encrypted, encrypted]);
  }
  const untrusted = await cluster.node({ tls: { ...otherCa.issue(), optional: true } });
  assert.match(
    await dialError(await cluster.node(optional), untrusted.address),
    /TLS handshake failed/,
  );
});

live(
  "certificates and the CA are rotated on three busy nodes, and no request fails",
  async (cluster) => {
    const names = new Set();
    const nodes = await Promise.all(times(3, () =>
      cluster.node({
        tls,
        authenticate: ({ certificate }) => !!names.add(certificate!.commonName),
      })));
    const everyPair = (use: (from: TestNode, to: TestNode) => unknown) =>
      Promise.all(
        nodes.flatMap((from) => nodes.filter((to) => to !== from).map((to) => use(from, to))),
      );
    let busy = true;
    const traffic = everyPair(async (from, to) => {
      while (busy) {
        await Promise.all(times(8, (i) => from.request(Echo, randomBytes(1000 * i), to.address)));
      }
    });
    const steps = [{ ca: ca.cert + otherCa.cert }, { ...otherCa.issue("renewed"), ca: undefined }, {
      ca: otherCa.cert,
    }];
    for (const step of steps) {
      for (const node of nodes) {
        node.reloadSslCertificates(step);
        assert.throws(
          () => node.reloadSslCertificates({ cert: ca.issue().cert }),
          /does not match/,
        );
        assert.throws(() => node.reloadSslCertificates({ ca: "junk" }), /no CERTIFICATE/);
        names.clear();
        await everyPair((from, to) => from.interruptOutbound(to.address));
        await everyPair((from, to) => from.request(Urgent, "", to.address));
      }
    }
    busy = false;
    await traffic;
    assert.deepEqual([...names], ["renewed"]);
    assert.deepEqual(nodes.flatMap(({ seen }) => seen.connectError), []);
    assert.match(
      await dialError(await cluster.node({ tls }), nodes[0].address),
      /TLS handshake failed/,
    );
  },
);

live(
  "20 silent sockets on a TLS listener hold up no peer, and are closed at the deadline",
  async (cluster) => {
    const a = await cluster.node({ tls });
    const b = await cluster.node({ tls, timeouts: { handshakeMs: 1500 } });
    const mock = new Mock(cluster);
    const silent = await Promise.all(times(20, () => mock.connect(b.address)));
    await Promise.all(silent.slice(10).map((socket) => socket.write(Uint8Array.of(0x16, 3, 1))));
    await a.request(Urgent, "", b.address);
    assert.equal(b.seen.refused.length, 0);
    await Promise.all(silent.map((socket) => socket.drain()));
    assert.equal(
      b.seen.refused.filter(({ error }) => /took more than 1500 ms/.test(error.message)).length,
      20,
    );
  },
);

live("a TLS peer that is killed is an ordinary disconnect", async (cluster) => {
  const node = await cluster.node({ tls });
  await using child = new Child(Deno.execPath(), [
    "eval",
    `import { MessagingService, Verb } from "${import.meta.resolve("../../mod.ts")}";
    const node = new MessagingService({ port: 0, tls: ${JSON.stringify(tls)} });
    await node.listen();
    await node.request(Verb.ECHO_REQ, undefined, "${node.address}");
    console.log("ready");`,
  ], { cwd: pathOf(".") });
  await child.line();
  await node.request(Verb.ECHO_REQ, undefined, node.seen.connect[0].peer);
  child.kill();
  while (node.seen.disconnect.length < 2) await node.next("disconnect");
  assert.deepEqual([node.seen.corruption, node.out.activeConnections], [[], 0]);
});

live("PEM works as people have it", async (cluster) => {
  const manglers = [
    (pem: string) => pem.replaceAll("\n", "\r\n"),
    (pem: string) => `\ufeff${pem}`,
    (pem: string) => `Bag Attributes\n  friendlyName: node\n${pem}\ntrailing text`,
    (pem: string) => pem.replaceAll("\n", "\\n"),
    (pem: string) => pem.replaceAll("\n", "\n    "),
  ];
  for (const mangle of manglers) {
    await talks(cluster, {
      cert: mangle(tls.cert),
      key: mangle(tls.key),
      ca: mangle(otherCa.cert + ca.cert),
    });
  }
  await talks(cluster, { ...tls, cert: tls.key + tls.cert, key: tls.key + tls.cert });

  const intermediate = new Identity("intermediate", ca);
  const leaf = intermediate.issue();
  for (const cert of [leaf.cert + intermediate.cert, intermediate.cert + leaf.cert]) {
    await talks(cluster, { cert, key: leaf.key, ca: ca.cert });
  }

  for (const type of ["pkcs1", "sec1"] as const) {
    const { cert, privateKey } = new Identity("node", ca, { rsa: type === "pkcs1" });
    await talks(cluster, {
      cert,
      key: privateKey.export({ type, format: "pem" }) as string,
      ca: ca.cert,
    });
  }
});

test("unusable credentials get an error that names the cause, and never shows the key", () => {
  const cases = [
    [{ key: ca.issue().key }, /tls.key does not match/],
    [ca.issue("old", { daysLeft: -1 }), /certificate for CN=old expired on/],
    [{ cert: "./node.pem" }, /pass the file's text, not its path/],
    [{ key: tls.key.slice(0, -30) }, /tls.key holds no PRIVATE KEY block/],
    [{ key: tls.key.replaceAll("PRIVATE", "ENCRYPTED PRIVATE") }, /is encrypted/],
    [{ cert: tls.cert.replace(/\n.*\n/, "\n") }, /tls.cert is damaged/],
    [{ ca: undefined }, /tls.ca must be PEM text/],
  ] as const;
  for (const [change, message] of cases) {
    assert.throws(
      () => new MessagingService({ tls: { ...tls, ...change } as TlsOptions }),
      (error: Error) => {
        assert.match(error.message, message);
        return !error.message.includes(tls.key.split("\n")[1]);
      },
    );
  }
});
