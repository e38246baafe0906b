// Certificates made on the spot, so that no key is committed and none expires.

import { Buffer } from "node:buffer";
import { generateKeyPairSync, type KeyObject, randomBytes, sign } from "node:crypto";

function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const n = body.length;
  const length = n < 128 ? [n] : n < 256 ? [0x81, n] : [0x82, n >> 8, n & 255];
  return Buffer.concat([Uint8Array.of(tag, ...length), body]);
}

const sequence = (...parts: Uint8Array[]) => der(0x30, ...parts);
const oid = (hex: string) => der(6, Uint8Array.fromHex(hex));
const TRUE = der(1, Uint8Array.of(255));
const ECDSA_SHA256 = sequence(oid("2a8648ce3d040302"));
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

interface Details {
  names?: string[];
  /** Negative for a certificate that has expired. */
  daysLeft?: number;
  rsa?: boolean;
}

export class Identity {
  readonly name: string;
  readonly privateKey: KeyObject;
  readonly cert: string;

  /** Without `details` it is an authority, and without `issuer` it signs itself. */
  constructor(name: string, issuer?: Identity, details?: Details) {
    const { privateKey, publicKey } = details?.rsa
      ? generateKeyPairSync("rsa", { modulusLength: 2048 })
      : generateKeyPairSync("ec", { namedCurve: "P-256" });
    const { names = ["127.0.0.1", "localhost"], daysLeft = 30 } = details ?? {};
    const extension = details === undefined
      ? sequence(oid("551d13"), TRUE, der(4, sequence(TRUE)))
      : sequence(oid("551d11"), der(4, sequence(...names.map(alternativeName))));
    const body = sequence(
      der(0xa0, der(2, Uint8Array.of(2))),
      der(2, Uint8Array.of(1), randomBytes(8)),
      ECDSA_SHA256,
      commonName(issuer?.name ?? name),
      sequence(daysFromNow(-60), daysFromNow(daysLeft)),
      commonName(name),
      publicKey.export({ type: "spki", format: "der" }),
      der(0xa3, sequence(extension)),
    );
    const signature = sign("sha256", body, issuer?.privateKey ?? privateKey);
    const base64 = sequence(body, ECDSA_SHA256, der(3, Uint8Array.of(0), signature)).toString(
      "base64",
    );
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
