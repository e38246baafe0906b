// Each runtime must agree with `openssl verify`, both when it dials and when it accepts.

import assert from "node:assert/strict";
import { RUNTIME, type Runtime } from "../../lib/base/runtime.ts";
import { TlsTransport } from "../../lib/transport/tls/tls.ts";
import { Identity } from "../support/certificates.ts";
import { test } from "../support/test.ts";
import { Chain, type ChainSpec, curve, HAS_OPENSSL } from "./openssl.ts";
import { socketPair } from "./sockets.ts";

const UNKNOWN = { "1.3.6.1.4.1.32473.1": "critical,ASN1:NULL" };
const POLICY = { certificatePolicies: "critical,1.3.6.1.4.1.32473.1" };
const NO_DNS_NAME = { subjectAltName: "IP:127.0.0.1" };
const BMP = { CONFIG: "string_mask=MASK:0x800" };
const PSS = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:";
const within = (names: string) => ({ nameConstraints: `critical,permitted;${names}` });
const outside = (names: string) => ({ nameConstraints: `critical,excluded;${names}` });
const levels = (count: number) => Array.from({ length: count }, () => ({}));

/** OpenSSL takes these, and so does every runtime. */
const ORDINARY: Record<string, ChainSpec> = {
  "a leaf under a root": {},
  "an IPv4 address": { host: "127.0.0.1" },
  "an IPv6 address": { host: "::1" },
  "a wildcard": { leaf: { subjectAltName: "DNS:*.db.test" } },
  "a common name alone": { leaf: { SUBJECT: "/CN=a.db.test", subjectAltName: "" } },
  "no subject": { leaf: { SUBJECT: "/", subjectAltName: "critical,DNS:a.db.test" } },
  "six intermediates": { middle: levels(6) },
  "intermediates from the top down": { middle: levels(3), shown: [1, 2, 3] },
  "intermediates in no order, and the root": { middle: levels(3), shown: [2, 0, 3, 1] },
  "an intermediate in ca": { middle: levels(2), trusted: 1 },
  "all the usual extensions": {
    root: { keyUsage: "critical,keyCertSign,cRLSign" },
    middle: [{
      basicConstraints: "critical,CA:true,pathlen:0",
      extendedKeyUsage: "serverAuth,clientAuth",
    }],
    leaf: {
      keyUsage: "critical,digitalSignature,keyEncipherment",
      extendedKeyUsage: "critical,serverAuth,clientAuth",
      nsCertType: "client,server",
      certificatePolicies: "1.3.6.1.4.1.32473.1",
      authorityKeyIdentifier: "keyid,issuer:always",
      "1.3.6.1.4.1.32473.2": "DER:6e6f7420444552",
    },
  },
  "a root that has only a key usage": { root: { basicConstraints: "", keyUsage: "keyCertSign" } },
  "names in BMPStrings": {
    root: BMP,
    leaf: { SUBJECT: "/CN=a.db.test", subjectAltName: "", ...BMP },
  },
  "a root that was renewed": { root: { AGAIN: {} } },
  "a root that allows no intermediate, and has signed its own new key": {
    root: { basicConstraints: "critical,CA:true,pathlen:0" },
    middle: [{ SUBJECT: "/CN=root" }],
  },
  "a root with a critical policy": { root: POLICY },
  "RSA with PSS": { root: { KEY: "rsa:2048" }, leaf: { ARGS: `${PSS}digest` } },
  "Ed25519 under P-384": { root: { KEY: curve("P-384") }, leaf: { KEY: "ed25519" } },
  "names within the constraints": {
    middle: [within("DNS:DB.test,permitted;IP:127.0.0.0/255.0.0.0")],
    leaf: { subjectAltName: "DNS:a.db.test,IP:127.0.0.1" },
  },
  "a common name within the constraints": {
    middle: [within("DNS:.db.test")],
    leaf: { SUBJECT: "/CN=a.db.test", ...NO_DNS_NAME },
  },
  "a common name that is no host's, under constraints": {
    middle: [within("DNS:db.test")],
    leaf: NO_DNS_NAME,
    host: "127.0.0.1",
  },
  "an address of mail within the constraints": {
    middle: [within("email:db.test")],
    leaf: { SUBJECT: "/CN=node/emailAddress=a@db.test" },
  },
};

/** OpenSSL refuses these in both roles, or in the one that is named. */
const FAULTY: Record<string, [ChainSpec, RegExp, ("server" | "client")?]> = {
  "another host's name": [{ host: "b.db.test" }, /b\.db\.test/, "server"],
  "another IPv6 address": [{ host: "::2" }, /::2/, "server"],
  "an address in the common name alone": [
    { leaf: { SUBJECT: "/CN=127.0.0.1", subjectAltName: "" }, host: "127.0.0.1" },
    /127\.0\.0\.1/,
    "server",
  ],
  "a missing intermediate": [{ middle: levels(2), shown: [2] }, /no authority in tls.ca/],
  "a stranger's chain with secp256k1": [
    { middle: [{}, { KEY: curve("secp256k1") }], shown: [2] },
    /no authority in tls.ca|secp256k1/,
  ],
  "a leaf that may not sign": [{ leaf: { keyUsage: "dataEncipherment" } }, /digitalSignature/],
  "a leaf for servers": [{ leaf: { extendedKeyUsage: "serverAuth" } }, /clientAuth/, "client"],
  "a leaf for any usage": [{ leaf: { extendedKeyUsage: "anyExtendedKeyUsage" } }, /key usage/],
  "a leaf of Netscape's type for clients": [
    { leaf: { nsCertType: "client" } },
    /nsCertType/,
    "server",
  ],
  "a proxy's leaf": [
    { leaf: { proxyCertInfo: "language:id-ppl-anyLanguage" } },
    /CN=node is a proxy/,
  ],
  "a root for mail": [{ root: { extendedKeyUsage: "emailProtection" } }, /CN=root lacks/],
  "a root for clients": [{ root: { extendedKeyUsage: "clientAuth" } }, /CN=root lacks/, "server"],
  "an intermediate in ca for servers": [
    { middle: [{ extendedKeyUsage: "serverAuth" }], trusted: 1 },
    /CN=middle1 lacks clientAuth/,
    "client",
  ],
  "an unknown critical extension in the root": [{ root: UNKNOWN }, /CN=root .*32473\.1/],
  "the same in an intermediate": [{ middle: [UNKNOWN] }, /CN=middle1 .*32473\.1/],
  "the same in the leaf": [{ leaf: UNKNOWN }, /32473\.1|critical extension/],
  "a root that is no authority": [{ root: { basicConstraints: "CA:false" } }, /not an authority/],
  "a root that does not say": [
    { root: { basicConstraints: "", subjectKeyIdentifier: "hash" } },
    /not an authority/,
  ],
  "a root that may not sign": [{ root: { keyUsage: "digitalSignature" } }, /not an authority/],
  "a root that allows no intermediate": [
    { root: { basicConstraints: "CA:true,pathlen:0" }, middle: levels(1) },
    /allows 0/,
  ],
  "a root renewed with another key identifier": [
    { root: { AGAIN: { subjectKeyIdentifier: "0102" } } },
    /authorityKeyIdentifier/,
  ],
  "a root renewed with another serial number": [
    { root: { AGAIN: {} }, leaf: { authorityKeyIdentifier: "keyid,issuer:always" } },
    /authorityKeyIdentifier/,
  ],
  "a name outside an intermediate's constraints": [
    { middle: [within("DNS:b.test")] },
    /constraints/,
  ],
  "a name that the root excludes": [{ root: outside("DNS:db.test") }, /constraints/],
  "an address outside the constraints": [{ root: within("IP:10.0.0.0/255.0.0.0") }, /constraints/],
  "a common name outside the constraints": [
    {
      middle: [within("DNS:db.test")],
      leaf: { SUBJECT: "/CN=a.web.test", ...NO_DNS_NAME },
      host: "127.0.0.1",
    },
    /a\.web\.test.*constraints/,
  ],
  "a common name that the root excludes": [
    { root: outside("DNS:db.test"), leaf: { SUBJECT: "/CN=A.DB.test", subjectAltName: "" } },
    /constraints/,
  ],
  "an address of mail outside the constraints": [
    { middle: [within("email:db.test")], leaf: { SUBJECT: "/CN=node/emailAddress=a@web.test" } },
    /a@web\.test.*constraints/,
  ],
  "the same in an intermediate's subject": [
    { root: within("email:db.test"), middle: [{ SUBJECT: "/CN=m/emailAddress=a@web.test" }, {}] },
    /a@web\.test.*constraints/,
  ],
  "a URI outside the constraints": [
    {
      middle: [within("URI:db.test")],
      leaf: { subjectAltName: "DNS:a.db.test,URI:spiffe://web.test/a" },
    },
    /constraints/,
  ],
  "a subject outside the constraints": [
    { root: { ...within("dirName:team"), CONFIG: "[team]\nO=db" } },
    /constraints/,
  ],
};

const ALL: Runtime[] = ["deno", "node", "bun"];

/** OpenSSL takes these, and the runtimes that are named do not. docs/installing.md lists them. */
const DIFFERENT: Record<string, [ChainSpec, RegExp, Runtime[], "server"?]> = {
  "a leaf that may only agree on keys": [
    { leaf: { keyUsage: "keyAgreement" } },
    /digitalSignature/,
    ALL,
  ],
  "a root with a short key": [{ root: { KEY: "rsa:1024" } }, /CN=root has an RSA key of 1024/, ALL],
  "a wildcard in a common name outside the constraints": [
    { root: within("DNS:web.test"), leaf: { SUBJECT: "/CN=*.db.test", ...NO_DNS_NAME } },
    /constraints/,
    ALL,
    "server",
  ],
  "a URI within the constraints": [
    {
      middle: [within("URI:db.test")],
      leaf: { subjectAltName: "DNS:a.db.test,URI:spiffe://db.test/a" },
    },
    /CN=middle1 has name constraints on URIs/,
    ["deno"],
  ],
  "a subject within the constraints": [
    {
      root: { ...within("dirName:team"), CONFIG: "[team]\nO=db" },
      leaf: { SUBJECT: "/O=db/CN=node" },
    },
    /CN=root has name constraints on directory names/,
    ["deno"],
  ],
  "a critical policy in the leaf": [{ leaf: POLICY }, /critical certificatePolicies/, ["deno"]],
  "a critical policy in an intermediate": [
    { middle: [POLICY] },
    /CN=middle1 has a critical certificatePolicies/,
    ["deno"],
  ],
  "seven intermediates": [{ middle: levels(7) }, /more than 6 intermediates/, ["deno"]],
  "an issued leaf in ca": [{ trusted: 1 }, /is in tls.ca without its issuer/, ["deno"], "server"],
  "a root renewed with its name in another encoding": [
    { root: { AGAIN: { CONFIG: "string_mask=nombstr" } } },
    /another encoding/,
    ["deno"],
  ],
  "a root with Ed448": [{ root: { KEY: "ed448" } }, /CN=root has a key of .*Ed448/, [
    "deno",
    "bun",
  ]],
  "a root with a key for PSS alone": [
    { root: { KEY: "rsa-pss" } },
    /CN=root has a key of .*RSA-PSS/,
    ["deno", "bun"],
  ],
  "a root with secp256k1": [
    { root: { KEY: curve("secp256k1") } },
    /CN=root has a key of .*secp256k1/,
    ["deno", "bun"],
  ],
  "PSS with an unusual salt": [
    { root: { KEY: "rsa:2048" }, leaf: { ARGS: `${PSS}20` } },
    /salt/,
    ["deno", "bun"],
  ],
  "a signature with SHA-224": [{ leaf: { ARGS: "-sha224" } }, /SHA-224/, ["deno"]],
};

const own = new Identity("own CA").issue();
const options = { ignore: !HAS_OPENSSL };

/** Checks OpenSSL's verdict and ours. `cause` is why we refuse, in the role `only` or in both. */
function check(name: string, spec: ChainSpec, valid: boolean, cause?: RegExp, only?: string) {
  test(`${cause ? "refused" : "trusted"}: ${name}`, options, async () => {
    using chain = new Chain(spec);
    const transport = new TlsTransport({ ...own, ca: chain.credentials.ca });
    for (const role of ["server", "client"] as const) {
      const refused = cause !== undefined && role === (only ?? role);
      assert.equal(chain.isValid(role), valid || !refused, `OpenSSL's verdict on a ${role}`);
      const shown = chain[role === "server" ? "showAsServer" : "showAsClient"](transport);
      await (refused ? assert.rejects(shown, cause, `a ${role} got in`) : shown);
    }
  });
}

for (const [name, spec] of Object.entries(ORDINARY)) check(name, spec, true);
for (const [name, [spec, cause, only]] of Object.entries(FAULTY)) {
  check(name, spec, false, cause, only);
}
for (const [name, [spec, cause, runtimes, only]] of Object.entries(DIFFERENT)) {
  check(name, spec, true, runtimes.includes(RUNTIME) ? cause : undefined, only);
}

const OWN: Record<string, [ChainSpec, RegExp?, Runtime[]?]> = {
  "a chain from the top down": [{ middle: levels(3), shown: [0, 1, 2, 3] }],
  "a critical policy": [{ leaf: POLICY }, /critical certificatePolicies/, ["deno"]],
  "an Ed448 key": [{ leaf: { KEY: "ed448" } }, /Ed448/, ALL],
  "a key for PSS alone": [{ leaf: { KEY: "rsa-pss" } }, /RSA-PSS/, ["deno", "bun"]],
  "a secp256k1 key": [{ leaf: { KEY: curve("secp256k1") } }, /secp256k1/, ALL],
  "a P-224 key": [{ leaf: { KEY: curve("P-224") } }, /224/, ALL],
};

for (const [name, [spec, cause, runtimes]] of Object.entries(OWN)) {
  test(`a node's own credentials work, or are refused as they load: ${name}`, options, async () => {
    using chain = new Chain(spec);
    const transport = new TlsTransport(own);
    if (runtimes?.includes(RUNTIME)) {
      assert.throws(() => new TlsTransport(chain.credentials), /tls\.cert cannot be used/);
      assert.throws(() => transport.reload(chain.credentials), cause!);
    } else transport.reload(chain.credentials);
    using _ = await socketPair(transport);
  });
}
