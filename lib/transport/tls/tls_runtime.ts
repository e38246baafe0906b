// Where the runtimes' TLS differs. docs/runtimes.md lists these for users.

import { sameBytes } from "../../base/bytes.ts";
import { RUNTIME, type Runtime, RUNTIME_VERSION } from "../../base/runtime.ts";
import { about, type Certificate } from "./certificate.ts";
import { NameKind } from "./names.ts";

/**
 * The oldest versions that are known to make a peer prove that it holds its certificate's key,
 * which only the runtime can check. Older ones of Deno did not even ask for the certificate.
 */
const OLDEST: Readonly<Record<Runtime, string>> = { deno: "2.9.6", node: "22.0.0", bun: "1.5.0" };

/** Throws on a runtime whose TLS cannot be relied on. */
export function checkTlsRuntime(runtime: Runtime = RUNTIME, version = RUNTIME_VERSION): void {
  const [actual, oldest] = [version, OLDEST[runtime]].map((text) => text.split(".", 3));
  const order = oldest.map((part, i) => parseInt(actual[i]) - parseInt(part)).find(Boolean) ?? 0;
  if (order >= 0) return;
  throw new Error(
    `tls needs ${runtime} ${
      OLDEST[runtime]
    } or later, and this is ${version}, which is not known ` +
      "to check a peer's certificate and key",
  );
}

const COMMON_KEYS = ["RSA", "P-256", "P-384", "P-521", "Ed25519"];
const COMMON_HASHES = ["SHA-256", "SHA-384", "SHA-512"];
const ED25519 = "1.3.101.112";

/** Node checks a signature by these keys, but shakes no hands with one. */
const ISSUER_KEYS = ["Ed448", "P-224", "secp256k1"];

const DENO_CRITICAL = [
  "basicConstraints",
  "crlDistributionPoints",
  "extendedKeyUsage",
  "keyUsage",
  "nameConstraints",
  "subjectAltName",
];
const DENO_MAX_INTERMEDIATES = 6;
const DENO_UNCHECKED_NAMES: ReadonlyMap<number, string> = new Map([
  [NameKind.URI, "URIs"],
  [NameKind.EMAIL, "email addresses"],
  [NameKind.DIRECTORY, "directory names"],
]);

function limit(certificate: Certificate, feature: string): string {
  return about(certificate, `${feature}, which ${RUNTIME} does not support`);
}

/** Why this runtime cannot use the key of a node's certificate, or else of an issuer's. */
export function keyLimit(certificate: Certificate, isNode: boolean): string | undefined {
  const { keyType } = certificate;
  const usable = RUNTIME === "node"
    ? !isNode || !ISSUER_KEYS.includes(keyType)
    : COMMON_KEYS.includes(keyType);
  return usable ? undefined : limit(certificate, `has a key of type ${keyType}`);
}

/** Why this runtime cannot read a leaf or an intermediate. */
export function extensionLimit(certificate: Certificate): string | undefined {
  const name = certificate.critical.find((name) => !DENO_CRITICAL.includes(name));
  if (RUNTIME !== "deno" || name === undefined) return undefined;
  return limit(certificate, `has a critical ${name} extension`);
}

/** Why this runtime cannot check the signature that `issuer` has put on a certificate. */
export function signatureLimit(certificate: Certificate, issuer: Certificate): string | undefined {
  const problem = keyLimit(issuer, false);
  if (problem !== undefined || RUNTIME === "node") return problem;
  const { algorithm, hash = algorithm, saltBytes } = certificate.signature;
  if (algorithm !== ED25519 && !COMMON_HASHES.includes(hash)) {
    return limit(certificate, `is signed with ${hash}`);
  }
  if (saltBytes !== undefined && `SHA-${8 * saltBytes}` !== hash) {
    return limit(certificate, "is signed with a PSS salt that is not as long as its hash");
  }
}

function denoLimit(certificate: Certificate, issuer: Certificate): string | undefined {
  if (!sameBytes(certificate.issuer.der, issuer.subject.der)) {
    return limit(certificate, "has its issuer's name in another encoding");
  }
  const { permitted = [], excluded = [] } = issuer.constraints ?? {};
  const kinds = [...permitted, ...excluded].map(({ kind }) => DENO_UNCHECKED_NAMES.get(kind));
  const unchecked = [...new Set(kinds)].filter(Boolean).join(" and ");
  return unchecked ? limit(issuer, `has name constraints on ${unchecked}`) : undefined;
}

/**
 * What this runtime is known not to support in a path, from the leaf to the one in `ca`. It is asked
 * only once the runtime has refused, so a later version that supports more is not overruled.
 */
export function pathLimit(path: readonly Certificate[]): string | undefined {
  const deno = RUNTIME === "deno";
  if (deno && path.length === 1) return limit(path[0], "is in tls.ca without its issuer");
  if (deno && path.length - 2 > DENO_MAX_INTERMEDIATES) {
    return limit(path[0], `comes by more than ${DENO_MAX_INTERMEDIATES} intermediates`);
  }
  return path.slice(1).map((issuer, i) =>
    extensionLimit(path[i]) ?? signatureLimit(path[i], issuer) ??
      (deno ? denoLimit(path[i], issuer) : undefined)
  ).find(Boolean);
}

/** What the code of a runtime's error means, when it ends the handshake before we have seen the certificate. */
export function handshakeHint(code: string | undefined): string {
  if (code === "ERR_SSL_KEY_USAGE_BIT_INCORRECT") {
    return "; the peer's certificate lacks digitalSignature in its key usage";
  }
  return RUNTIME === "deno" && code === "UNABLE_TO_VERIFY_LEAF_SIGNATURE"
    ? "; deno cannot read the peer's certificate, as when it has a critical certificatePolicies " +
      "or another critical extension that deno does not support"
    : "";
}
