// Deno's `X509Certificate.verify` is false for PSS and throws for P-521, so those go to WebCrypto.

import type { KeyObject } from "node:crypto";
import type { Certificate } from "./certificate.ts";
import { members } from "./der.ts";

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

/** The two numbers of a signature in DER, side by side as WebCrypto takes them. */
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

/** Whether the key of `issuer` made the certificate's signature. */
export async function isSignedBy(certificate: Certificate, issuer: Certificate): Promise<boolean> {
  try {
    return await verifyAny(certificate, issuer);
  } catch {
    return false;
  }
}
