import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { X509Certificate } from "node:crypto";
import { MessagingService, type TlsOptions } from "../../mod.ts";
import { TlsTransport } from "../../lib/transport/tls/tls.ts";
import { Identity } from "../support/certificates.ts";
import { live, Urgent } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { socketPair } from "./sockets.ts";

const ca = new Identity("cluster CA");
const tls = ca.issue();

function encrypted(name: string, passphrase: string, type: "pkcs8" | "sec1" = "pkcs8") {
  const { cert, privateKey } = new Identity(name, ca, {});
  const key = privateKey.export({ type, format: "pem", cipher: "aes-256-cbc", passphrase });
  return { cert, key: key as string };
}

test("PEM may be bytes in any Unicode form, and ca a list", async () => {
  const forms = [
    (pem: string) => new TextEncoder().encode(pem),
    (pem: string) => new TextEncoder().encode(pem).buffer,
    (pem: string) => Buffer.from(`\ufeff${pem}`),
    (pem: string) => Buffer.from(`\ufeff${pem.replaceAll("\n", "\r\n")}`, "utf16le"),
    (pem: string) => Buffer.from(pem, "utf16le").swap16(),
  ];
  for (const form of forms) {
    const authorities = [new Identity("other").cert, form(ca.cert)];
    const transport = new TlsTransport({
      cert: form(tls.cert),
      key: form(tls.key),
      ca: authorities,
    });
    using pair = await socketPair(transport);
    assert.equal(pair.accepted.certificate?.commonName, "node");
  }
});

live(
  "a passphrase opens a key of either format, and a reload keeps or changes it",
  async (cluster) => {
    const names: unknown[] = [];
    const peer = await cluster.node({
      tls,
      authenticate: ({ certificate }) => names.push(certificate?.commonName) > 0,
    });
    const node = await cluster.node({
      tls: { ...encrypted("first", "secret"), passphrase: "secret", ca: ca.cert },
    });
    const steps = [
      [{}, "first"],
      [encrypted("second", "secret", "sec1"), "second"],
      [{ ...encrypted("third", "changed"), passphrase: "changed" }, "third"],
      [{ ca: [ca.cert] }, "third"],
      [ca.issue("open"), "open"],
    ] as const;
    for (const [changes, name] of steps) {
      node.reloadSslCertificates(changes);
      assert.throws(
        () => node.reloadSslCertificates(encrypted("bad", "other")),
        /does not decrypt/,
      );
      await node.closeOutbound(peer.address);
      await node.request(Urgent, "", peer.address);
      assert.equal(names.at(-1), name);
    }
  },
);

test("each wrong form of PEM gets its own advice, which shows no secret", () => {
  const base64 = Buffer.from(tls.key).toString("base64");
  const locked = encrypted("node", "hunter22");
  const cases = [
    [{ key: "" }, /tls.key .* it is empty/],
    [{ cert: "\ufeff \r\n" }, /tls.cert .* it is empty/],
    [{ ca: [ca.cert, new Uint8Array()] }, /tls.ca\[1\] .* it is empty/],
    [{ ca: [] }, /tls.ca is an empty list/],
    [{ key: base64 }, /wrapped in base64/],
    [{ key: Buffer.from(base64.replace(/.{76}/g, "$&\r\n")) }, /wrapped in base64/],
    [{ key: tls.key.replace(/-----.*/g, "") }, /lacks its BEGIN and END lines/],
    [{ cert: new X509Certificate(tls.cert).raw }, /looks like DER/],
    [{ cert: Promise.resolve(tls.cert) }, /a promise; await it/],
    [{ key: undefined }, /tls.key must be PEM/],
    [locked, /is encrypted; give tls.passphrase/],
    [{ ...locked, passphrase: "hunter23" }, /tls.passphrase does not decrypt tls.key/],
    [{ ...locked, passphrase: "hunter22\n" }, /ends in a line break/],
    [{ ...locked, passphrase: 123456 }, /tls.passphrase must be a string$/],
  ] as const;
  for (const [change, advice] of cases) {
    assert.throws(
      () => new MessagingService({ tls: { ...tls, ...change } as TlsOptions }),
      ({ message }: Error) => {
        assert.match(message, advice);
        assert.doesNotMatch(message, /hunter|[\w+/]{30}/);
        return true;
      },
    );
  }
});
