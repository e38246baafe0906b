// A `tls.ca` with many roots, or with roots that have signed each other.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import type { AddressInfo, Socket } from "node:net";
import { tmpdir } from "node:os";
import { createServer } from "node:tls";
import type { TlsOptions } from "../../mod.ts";
import { TlsTransport } from "../../lib/transport/tls/tls.ts";
import { Identity } from "../support/certificates.ts";
import { times } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { curve, HAS_OPENSSL } from "./openssl.ts";
import { connect, LOOPBACK, socketPair } from "./sockets.ts";

/** Three roots, a leaf of each, and the certificate by which each root has signed each other one. */
function crossSignedRoots() {
  const cwd = mkdtempSync(`${tmpdir()}/roots-`);
  const openssl = (command: string) =>
    execFileSync("openssl", command.split(" "), { cwd, stdio: "pipe", encoding: "utf8" });
  const make = (name: string, rest: string) => {
    const files = `-keyout ${name}.key -out ${name}.pem`;
    openssl(
      `req -x509 -newkey ${curve("P-256")} -nodes -days 2 -subj /CN=${name} ${files} ${rest}`,
    );
    const [cert, key] = ["pem", "key"].map((end) => readFileSync(`${cwd}/${name}.${end}`, "utf8"));
    return { cert, key };
  };
  const signedBy = (i: number) => `-CA root${i}.pem -CAkey root${i}.key`;
  const authority = "-addext basicConstraints=critical,CA:true";
  const reissue = (i: number, j: number) =>
    openssl(`req -x509 -key root${i}.key -days 2 -subj /CN=root${i} ${signedBy(j)} ${authority}`);
  const leaf = "-addext basicConstraints=CA:false -addext subjectAltName=IP:127.0.0.1";
  try {
    return {
      roots: times(3, (i) => make(`root${i}`, authority).cert),
      leaves: times(3, (i) => make(`leaf${i}`, `${signedBy(i)} ${leaf}`)),
      /** `cross[i][j]` is root `i`, signed by root `j`. */
      cross: times(3, (i) => times(3, (j) => reissue(i, j))),
    };
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

/** Opens a connection each way. It rejects if either end refuses the other. */
async function meet(first: TlsOptions, second: TlsOptions) {
  const [a, b] = [new TlsTransport(first), new TlsTransport(second)];
  for (const [client, server] of [[a, b], [b, a]]) {
    using pair = await socketPair(client, server);
    assert(pair.dialled.certificate && pair.accepted.certificate);
  }
}

test("roots that have signed each other serve in any order", { ignore: !HAS_OPENSSL }, async () => {
  const { roots: [old, fresh, third], leaves, cross } = crossSignedRoots();
  const pair = [cross[0][1], cross[1][0]];
  const ring = [cross[0][1], cross[1][2], cross[2][0]];
  const lists = [
    [old, fresh, ...pair],
    [...pair, old, fresh],
    [pair[0], old, pair[1], fresh],
    [...pair, fresh],
    pair,
    [...ring, old, fresh, third],
    ring,
  ];
  for (const ca of lists) {
    await meet({ ...leaves[0], ca }, { ...leaves[1], ca });
    await meet({ ...leaves[0], ca }, { ...leaves[0], ca: old });
    const withLinks = { ...leaves[1], cert: leaves[1].cert + pair.join("") };
    await meet({ ...leaves[0], ca }, { ...withLinks, ca: old });
  }
});

test("a chain with a cycle is refused", { ignore: !HAS_OPENSSL }, async () => {
  const { roots, leaves, cross } = crossSignedRoots();
  const circle = { ...leaves[0], cert: leaves[0].cert + cross[0][1] + cross[1][0] };
  const stranger = new TlsTransport({ ...circle, ca: roots[2] });
  const node = new TlsTransport({ ...leaves[2], ca: roots[2] });
  for (const [client, server] of [[stranger, node], [node, stranger]]) {
    const listener = await server.listen(LOOPBACK);
    const [dialling, accepted] = [connect(client, listener.port), await listener.accept()];
    const [dialled, opened] = await Promise.allSettled([dialling, accepted.open!()]);
    for (const each of [listener, accepted, await dialling.catch(() => {})]) each?.close();
    const verdict = client === node ? dialled : opened;
    assert.match(verdict.status === "rejected" ? verdict.reason.message : "", /no authority in/);
  }
});

const root = new Identity("cluster CA");

test("a node with 250 roots meets a peer that has one of them, the first or the last", async () => {
  const others = times(249, (i) => new Identity(`root ${i}`));
  const ca = [root, ...others].map(({ cert }) => cert);
  await meet({ ...root.issue(), ca }, root.issue());
  await meet({ ...root.issue(), ca }, { ...others.at(-1)!.issue(), ca: root.cert });
});

test("a root of version 1 that only one node trusts does not part it from the others", async () => {
  const antique = new Identity("antique", undefined, { version: 1 });
  await meet({ ...root.issue(), ca: [antique.cert, root.cert] }, root.issue());
});

test("a server completes its chain with the intermediates in its ca", async () => {
  const upper = new Identity("upper", root);
  const lower = new Identity("lower", upper);
  const ca = [...times(12, (i) => new Identity(`root ${i}`)), root, upper, lower];
  const server = new TlsTransport({ ...lower.issue("server"), ca: ca.map(({ cert }) => cert) });
  using pair = await socketPair(new TlsTransport(root.issue()), server);
  assert.equal(pair.dialled.certificate?.commonName, "server");
});

test("a peer may present 10 certificates besides those in ca, and no more", async () => {
  const issuers = [root];
  while (issuers.length <= 10) issuers.unshift(new Identity(`level ${issuers.length}`, issuers[0]));
  const { cert, key } = issuers[0].issue();
  const extras = issuers.slice(0, 10).map((issuer) => issuer.cert);
  const server = createServer({ cert: cert + extras.join(""), key }, (socket) => {
    socket.on("error", () => {}).resume();
  });
  const sockets: Socket[] = [];
  server.on("connection", (socket) => sockets.push(socket));
  await once(server.listen(0, LOOPBACK.hostname), "listening");
  const { port } = server.address() as AddressInfo;
  try {
    (await connect(new TlsTransport({ ca: [root.cert, extras[0]] }), port)).close();
    await assert.rejects(connect(new TlsTransport({ ca: root.cert }), port), /more than 10/);
  } finally {
    for (const socket of sockets) socket.destroy();
    await new Promise((resolve) => server.close(resolve));
  }
});
