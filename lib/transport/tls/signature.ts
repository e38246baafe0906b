// Verifies the signature on a certificate. On Deno, `X509Certificate.verify` wrongly returns false
// for an RSA-PSS signature, and throws for a P-521 key. Those two cases therefore use WebCrypto, on
// every runtime.

import type { KeyObject } from "node:crypto";
import type { Certificate } from "./certificate.ts";
import { members } from "./der.ts";

/** The size in bytes of each of the two integers in a P-521 signature. */
const P521_BYTES = 66;

async function verify(
  algorithm: { name: string; hash?: string; namedCurve?: string; saltLength?: number },
  key: KeyObject,
  signature: Uint8Array,
  signed: Uint8Array,
): Promise<boolean> {
  const spki = new Uint8Array(key.export({ type: "spki", format: "der" }));
  const imported = await crypto.subtle.importKey("spki", spki, algorithm, false, ["verify"]);
  return crypto.subtle.verify(
    algorithm,
    imported,
    new Uint8Array(signature),
    new Uint8Array(signed),
  );
}

/**
 * Converts a P-521 ECDSA signature from DER to WebCrypto's format, which is the two integers, each
 * padded to a fixed width, one after the other.
 */
function fixedWidth(signature: Uint8Array): Uint8Array {
  const joined = new Uint8Array(2 * P521_BYTES);
  members(signature).forEach(({ body }, i) => joined.set(body, (i + 1) * P521_BYTES - body.length));
  return joined;
}

function verifyAny(certificate: Certificate, issuer: Certificate): boolean | Promise<boolean> {
  const { x509, signature: { hash, saltBytes: saltLength } } = certificate;
  const key = issuer.x509.publicKey;
  const [signed, , bits] = members(x509.raw);
  const signature = bits.body.subarray(1);
  if (saltLength !== undefined && issuer.keyType === "RSA") {
    return verify({ name: "RSA-PSS", hash, saltLength }, key, signature, signed.whole);
  }
  if (issuer.keyType === "P-521") {
    const algorithm = { name: "ECDSA", namedCurve: "P-521", hash };
    return verify(algorithm, key, fixedWidth(signature), signed.whole);
  }
  return x509.verify(key);
}

/**
 * Whether `certificate` was signed with the key of `issuer`. It is false if that cannot be checked.
 */
export async function isSignedBy(certificate: Certificate, issuer: Certificate): Promise<boolean> {
  try {
    return await verifyAny(certificate, issuer);
  } catch {
    return false;
  }
}
