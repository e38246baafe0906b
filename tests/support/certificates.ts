// Certificates made on the spot, so that no key is committed and none expires.

import { Buffer } from "node:buffer";
import { constants, generateKeyPairSync, type KeyObject, randomBytes, sign } from "node:crypto";

function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const n = body.length;
  const length = n < 128 ? [n] : n < 256 ? [0x81, n] : [0x82, n >> 8, n & 255];
  return Buffer.concat([Uint8Array.of(tag, ...length), body]);
}

const sequence = (...parts: Uint8Array[]) => der(0x30, ...parts);
const oid = (hex: string) => der(6, Buffer.from(hex, "hex"));
const TRUE = der(1, Uint8Array.of(255));
const commonName = (name: string) =>
  sequence(der(0x31, sequence(oid("550403"), der(0x0c, Buffer.from(name)))));

function daysFromNow(days: number) {
  const digits = new Date(Date.now() + days * 86_400_000).toISOString().replace(/\D/g, "");
  return der(0x17, Buffer.from(`${digits.slice(2, 14)}Z`));
}

function alternativeName(name: string) {
  if (/^[\d.]+$/.test(name)) return der(0x87, Uint8Array.from(name.split("."), Number));
  return der(name.includes("://") ? 0x86 : 0x82, Buffer.from(name));
}

const KEYS = {
  "P-256": () => generateKeyPairSync("ec", { namedCurve: "P-256" }),
  "P-384": () => generateKeyPairSync("ec", { namedCurve: "P-384" }),
  "P-521": () => generateKeyPairSync("ec", { namedCurve: "P-521" }),
  "RSA": () => generateKeyPairSync("rsa", { modulusLength: 2048 }),
  "Ed25519": () => generateKeyPairSync("ed25519"),
};
export const KEY_TYPES = Object.keys(KEYS) as (keyof typeof KEYS)[];

const USAGES = { serverAuth: "2b06010505070301", clientAuth: "2b06010505070302" };

function algorithm(
  { asymmetricKeyType }: KeyObject,
  hash: "sha1" | "sha256" | "sha512",
  pss = false,
) {
  if (pss) {
    const sha256 = sequence(oid("608648016503040201"), der(5));
    const mask = sequence(oid("2a864886f70d010108"), sha256);
    const salt = der(2, Uint8Array.of(32));
    return sequence(
      oid("2a864886f70d01010a"),
      sequence(der(0xa0, sha256), der(0xa1, mask), der(0xa2, salt)),
    );
  }
  if (asymmetricKeyType === "ed25519") return sequence(oid("2b6570"));
  if (asymmetricKeyType === "ec") {
    return sequence(oid(`2a8648ce3d04${{ sha1: "01", sha256: "0302", sha512: "0304" }[hash]}`));
  }
  return sequence(oid(hash === "sha1" ? "2a864886f70d010105" : "2a864886f70d01010b"), der(5));
}

export interface Details {
  names?: string[];
  /** Negative for a certificate that has expired. */
  daysLeft?: number;
  rsa?: boolean;
  keyType?: keyof typeof KEYS;
  /** Makes it an authority's. */
  authority?: boolean;
  pathLength?: number;
  /** Its extended key usage. */
  usages?: (keyof typeof USAGES)[];
  /** Version 1 has no extensions. */
  version?: 1 | 3;
  hash?: "sha1" | "sha256";
  /** Whether an RSA issuer signs with PSS. */
  pss?: boolean;
}

function extensions(
  { names = ["127.0.0.1", "localhost"], authority, pathLength, usages }: Details,
) {
  const limit = pathLength === undefined ? [] : [der(2, Uint8Array.of(pathLength))];
  return [
    authority && sequence(oid("551d13"), TRUE, der(4, sequence(TRUE, ...limit))),
    names.length > 0 && sequence(oid("551d11"), der(4, sequence(...names.map(alternativeName)))),
    usages && sequence(oid("551d25"), der(4, sequence(...usages.map((use) => oid(USAGES[use]))))),
  ].filter((extension) => !!extension);
}

export class Identity {
  readonly name: string;
  readonly privateKey: KeyObject;
  readonly cert: string;

  /** Without `details` it is an authority, and without `issuer` it signs itself. */
  constructor(name: string, issuer?: Identity, details: Details = { authority: true, names: [] }) {
    const { keyType = details.rsa ? "RSA" : "P-256", daysLeft = 30 } = details;
    const { privateKey, publicKey } = KEYS[keyType]();
    const signer = issuer?.privateKey ?? privateKey;
    // Deno cannot sign a hash as short as SHA-256 with P-521.
    const wide = /521/.test(signer.asymmetricKeyDetails?.namedCurve ?? "");
    const hash = details.hash ?? (wide ? "sha512" : "sha256");
    const unlessVersion1 = (part: Uint8Array) => details.version === 1 ? [] : [part];
    const body = sequence(
      ...unlessVersion1(der(0xa0, der(2, Uint8Array.of(2)))),
      der(2, Uint8Array.of(1), randomBytes(8)),
      algorithm(signer, hash, details.pss),
      commonName(issuer?.name ?? name),
      sequence(daysFromNow(-60), daysFromNow(daysLeft)),
      commonName(name),
      publicKey.export({ type: "spki", format: "der" }),
      ...unlessVersion1(der(0xa3, sequence(...extensions(details)))),
    );
    const signature = sign(signer.asymmetricKeyType === "ed25519" ? null : hash, body, {
      key: signer,
      ...details.pss && { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 },
    });
    const base64 = sequence(
      body,
      algorithm(signer, hash, details.pss),
      der(3, Uint8Array.of(0), signature),
    )
      .toString("base64");
    this.name = name;
    this.privateKey = privateKey;
    this.cert = `-----BEGIN CERTIFICATE-----\n${
      base64.replace(/.{1,64}/g, "$&\n")
    }-----END CERTIFICATE-----\n`;
  }

  get key(): string {
    return this.privateKey.export({ type: "pkcs8", format: "pem" }) as string;
  }

  /** The `tls` option of a node whose certificate this authority signs. */
  issue(name = "node", details: Details = {}) {
    const { cert, key } = new Identity(name, this, details);
    return { cert, key, ca: this.cert };
  }
}
