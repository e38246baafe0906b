// Which certificates each end trusts, and the error messages for those that it rejects.

import assert from "node:assert/strict";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { createServer } from "node:tls";
import { Message, type TlsOptions } from "../../mod.ts";
import { parseCertificate } from "../../lib/transport/tls/certificate.ts";
import { TlsTransport } from "../../lib/transport/tls/tls.ts";
import { checkTlsRuntime } from "../../lib/transport/tls/tls_runtime.ts";
import { validateChain } from "../../lib/transport/tls/trust.ts";
import { type Details, Identity, KEY_TYPES } from "../support/certificates.ts";
import { type Cluster, live, Note, ONE, Urgent } from "../support/cluster.ts";
import { ON_DENO, test } from "../support/test.ts";
import { dialTls } from "./tls_client.ts";
import { connect, socketPair } from "./sockets.ts";

const ca = new Identity("cluster CA");
const namesake = new Identity("cluster CA");
const tls = ca.issue();
const AUTHORITY: Details = { authority: true, names: [] };

/** A node's credentials, issued by an intermediate that the node also presents. */
function below(intermediate: Identity, ...others: Identity[]) {
  const { cert, key } = intermediate.issue();
  return { cert: cert + [intermediate, ...others].map((other) => other.cert).join(""), key };
}

async function talk(cluster: Cluster, first: TlsOptions, second: TlsOptions = first) {
  const [a, b] = [await cluster.node({ tls: first }), await cluster.node({ tls: second })];
  assert.equal(await a.request(Urgent, "hi", b.address), "hi");
  assert.equal(await b.request(Urgent, "hi", a.address), "hi");
}

const shallow = new Identity("shallow", ca, { ...AUTHORITY, pathLength: 0 });
const member = new Identity("member", ca, {});
const oldStranger = new Identity("old", namesake, { version: 1 });
const REFUSED: Record<string, [{ cert: string; key: string }, RegExp]> = {
  "a version 1 leaf from a namesake": [namesake.issue("localhost", { version: 1 }), /version 1/],
  "a version 1 leaf from the authority": [ca.issue("localhost", { version: 1 }), /version 1/],
  "a version 1 intermediate": [below(oldStranger), /CN=old is of X.509 version 1/],
  "a leaf from a namesake": [namesake.issue(), /no authority in tls.ca signed it.*another key/],
  "a namesake that shows its root": [below(namesake), /no authority in tls.ca signed it/],
  "a namesake that shows our root": [
    below(new Identity("middle", namesake), ca),
    /no authority in tls.ca signed it/,
  ],
  "a leaf that a member signed": [below(member), /CN=member signed another|no authority/],
  "the same beside a version 1 certificate": [
    below(member, oldStranger),
    /version 1|CN=member signed another|no authority/,
  ],
  "too long a path": [below(new Identity("deep", shallow), shallow), /allows 0 authorities/],
  "SHA-1": [ca.issue("node", { hash: "sha1" }), /signed with SHA-1/],
  "an intermediate with SHA-1": [
    below(new Identity("middle", ca, { ...AUTHORITY, hash: "sha1" })),
    /CN=middle is signed with SHA-1/,
  ],
  "CA:TRUE": [ca.issue("node", { authority: true }), /CA:TRUE/],
  "an expired leaf": [ca.issue("node", { daysLeft: -1 }), /CN=node expired on [^;]*$/],
  "an expired intermediate": [
    below(new Identity("middle", ca, { ...AUTHORITY, daysLeft: -1 })),
    /CN=middle expired on/,
  ],
};

for (const [what, [{ cert, key }, cause]] of Object.entries(REFUSED)) {
  live(`both ends refuse ${what}, and name the cause`, async (cluster) => {
    const node = await cluster.node({ tls });
    node.handle(Note, () => assert.fail("a handler ran"));
    const [{ reason, error }] = await Promise.all([
      node.next("refused"),
      dialTls(node.address, { cert, key, ca: ca.cert }),
    ]);
    assert.equal(reason, "tls");
    assert.match(error.message, cause);

    const stranger = createServer({ cert, key }, (socket) => socket.on("error", () => {}).resume());
    await once(stranger.listen(0, "127.0.0.1"), "listening");
    cluster.defer(() => new Promise((resolve) => stranger.close(resolve)));
    const { port } = stranger.address() as AddressInfo;
    for (const verifyHostname of [true, false]) {
      await assert.rejects(connect(new TlsTransport({ ...tls, verifyHostname }), port), cause);
    }
    assert.deepEqual(node.seen.connect, []);
  });
}

live("genuine chains pass, with any key under any other", async (cluster) => {
  for (const keyType of KEY_TYPES) {
    const root = new Identity("root", undefined, { ...AUTHORITY, keyType });
    for (const keyType of KEY_TYPES) {
      const middle = new Identity("middle", root, { ...AUTHORITY, keyType, pathLength: 0 });
      await talk(cluster, { ...below(middle), ca: root.cert }, root.issue("node", { keyType }));
    }
  }
  const rsa = new Identity("root", undefined, { ...AUTHORITY, keyType: "RSA" });
  await talk(cluster, rsa.issue("node", { pss: true }));
});

live("an intermediate, an old root, a namesake and a pinned leaf can be in ca", async (cluster) => {
  await talk(cluster, new Identity("middle", ca).issue());
  await talk(cluster, new Identity("root", undefined, { version: 1 }).issue());
  await talk(cluster, new Identity("root", undefined, { ...AUTHORITY, hash: "sha1" }).issue());
  // OpenSSL distinguishes issuers of the same name only by key identifiers, which these lack.
  if (ON_DENO) await talk(cluster, { ...tls, ca: [namesake.cert, ca.cert] });
  await talk(cluster, { ...tls, cert: tls.cert + ca.cert });
  const { cert, key } = new Identity("node", undefined, {});
  await talk(cluster, { cert, key, ca: cert });
});

const FLAWS: [Details, RegExp, ("dials" | "accepts")[]][] = [
  [{ version: 1 }, /version 1/, ["dials", "accepts"]],
  [{ hash: "sha1" }, /SHA-1/, ["dials", "accepts"]],
  [{ authority: true }, /CA:TRUE/, ["dials", "accepts"]],
  [{ usages: ["serverAuth"] }, /lacks clientAuth/, ["dials"]],
  [{ usages: ["clientAuth"] }, /lacks serverAuth/, ["accepts"]],
];

for (const [details, cause, roles] of FLAWS) {
  live(
    `the holder of ${JSON.stringify(details)} starts, and learns why it is refused`,
    async (cluster) => {
      const holder = await cluster.node({ tls: ca.issue("holder", details) });
      const peer = await cluster.node({ tls });
      for (const role of roles) {
        const [from, to] = role === "dials" ? [holder, peer] : [peer, holder];
        const events = Promise.all([from.next("connectError"), to.next("refused")]);
        from.send(Message.out(Note, ONE), to.address);
        const errors = (await events).map(({ error }) => error.message);
        await from.closeOutbound(to.address, { graceful: false });
        for (const message of errors) assert.match(message, cause);
        assert.match(errors[role === "dials" ? 0 : 1], /on this node/);
      }
    },
  );
}

test("our own check refuses every kind of signature by another key with the issuer's name, whatever the runtime decides", async () => {
  for (
    const [keyType, pss] of [
      ...KEY_TYPES.map((type) => [type, false] as const),
      ["RSA", true] as const,
    ]
  ) {
    const [root, twin] = [0, 1].map(() =>
      new Identity("root", undefined, { ...AUTHORITY, keyType })
    );
    const problem = async (issuer: Identity) =>
      (await validateChain([parseCertificate(issuer.issue("node", { pss }).cert)], [
        parseCertificate(root.cert),
      ], "serverAuth")).problem;
    assert.equal(await problem(root), undefined);
    assert.match((await problem(twin))!, /has another key/);
  }
});

test("a certificate with one usage serves for that one", async () => {
  const server = new TlsTransport(ca.issue("server", { usages: ["serverAuth"] }));
  const client = new TlsTransport(ca.issue("client", { usages: ["clientAuth"] }));
  using pair = await socketPair(client, server);
  assert.equal(pair.dialled.certificate?.commonName, "server");
  assert.equal(pair.accepted.certificate?.commonName, "client");
});

live("tls.ca alone dials a server without mutual TLS, and cannot listen", async (cluster) => {
  const client = new TlsTransport({ ca: ca.cert });
  using pair = await socketPair(client, new TlsTransport({ ...tls, mutual: false }));
  assert.deepEqual([pair.dialled.encrypted, pair.accepted.certificate], [true, undefined]);

  const mutual = await cluster.node({ tls });
  const socket = await connect(client, Number(mutual.address.split(":")[1]));
  await assert.rejects(socket.read(new Uint8Array(1)), /there is no tls.cert/);
  socket.close();
  await assert.rejects(cluster.node({ tls: { ca: ca.cert } }), /Cannot listen without tls.cert/);
});

test("TLS does not start on a runtime that is too old to check a peer", () => {
  for (
    const [runtime, old] of [["deno", "2.8.10"], ["node", "20.19.0"], ["bun", "1.2.21"]] as const
  ) {
    assert.throws(() => checkTlsRuntime(runtime, old), /tls needs .* or later/);
  }
  for (const version of ["2.9.6", "2.9.6+abc", "2.10.0", "3.0.0-rc.1"]) {
    checkTlsRuntime("deno", version);
  }
});
