// Deno's `X509Certificate.verify` is false for PSS and throws for P-521, so those go to WebCrypto.

import type { KeyObject, X509Certificate } from "node:crypto";
import { toHex } from "../../base/hex.ts";
import { type Certificate, RSA_PSS } from "./certificate.ts";
import { elements, integerOf, members } from "./der.ts";

/** The hash of each ECDSA algorithm, and those that PSS may name. */
const HASHES: Readonly<Record<string, string>> = {
  "2a8648ce3d040302": "SHA-256",
  "2a8648ce3d040303": "SHA-384",
  "2a8648ce3d040304": "SHA-512",
  "608648016503040201": "SHA-256",
  "608648016503040202": "SHA-384",
  "608648016503040203": "SHA-512",
};

const PSS_SALT_TAG = 0xa2;
const PSS_DEFAULT_SALT_BYTES = 20;
const P521_BYTES = 66;

async function verify(
  algorithm: { name: string; hash: string; namedCurve?: string; saltLength?: number },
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

function verifyAny(x509: X509Certificate, key: KeyObject): boolean | Promise<boolean> {
  const [signed, algorithm, bits] = members(x509.raw);
  const [id, parameters] = elements(algorithm.body);
  const signature = bits.body.subarray(1);
  if (toHex(id.body) === RSA_PSS && key.asymmetricKeyType === "rsa") {
    const settings = elements(parameters.body);
    // With no hash named it is SHA-1, which is refused by name.
    const hash = settings[0] && HASHES[toHex(members(settings[0].body)[0].body)];
    const salt = settings.find(({ tag }) => tag === PSS_SALT_TAG);
    const saltLength = salt ? integerOf(elements(salt.body)[0].body) : PSS_DEFAULT_SALT_BYTES;
    return verify({ name: "RSA-PSS", hash, saltLength }, key, signature, signed.whole);
  }
  if (/521/.test(key.asymmetricKeyDetails?.namedCurve ?? "")) {
    const algorithm = { name: "ECDSA", namedCurve: "P-521", hash: HASHES[toHex(id.body)] };
    return verify(algorithm, key, fixedWidth(signature), signed.whole);
  }
  return x509.verify(key);
}

/** Whether the certificate names `issuer`, and that one's key made its signature. */
export async function isSignedBy({ x509 }: Certificate, issuer: Certificate): Promise<boolean> {
  try {
    return x509.issuer === issuer.x509.subject && await verifyAny(x509, issuer.x509.publicKey);
  } catch {
    return false;
  }
}
