// The certificate features that each runtime's TLS does not support. docs/installing.md lists them
// for users. Each `...Limit` function returns the text for an error message if the current runtime
// lacks a feature that a certificate uses, and `undefined` otherwise.

import { sameBytes } from "../../base/bytes.ts";
import { RUNTIME, type Runtime, RUNTIME_VERSION } from "../../base/runtime.ts";
import { about, type Certificate } from "./certificate.ts";
import { NameKind } from "./names.ts";

/**
 * The oldest version of each runtime that is known to verify that a peer holds the private key of
 * its certificate. Only the runtime can check that. Older versions of Deno did not even request a
 * client certificate.
 */
const OLDEST: Readonly<Record<Runtime, string>> = { deno: "2.9.6", node: "22.0.0", bun: "1.5.0" };

/** Throws if the runtime is too old for its TLS to be relied on to authenticate peers. */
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

/** The key types that all three runtimes support. */
const COMMON_KEYS = ["RSA", "P-256", "P-384", "P-521", "Ed25519"];
/** The signature hashes that all three runtimes support. */
const COMMON_HASHES = ["SHA-256", "SHA-384", "SHA-512"];
const ED25519 = "1.3.101.112";

/** The key types that Node supports in an issuer's certificate, but not in a node's own. */
const ISSUER_ONLY_KEYS = ["Ed448", "P-224", "secp256k1"];

/** The only extensions that Deno allows to be critical in a leaf or an intermediate certificate. */
const DENO_CRITICAL = [
  "basicConstraints",
  "crlDistributionPoints",
  "extendedKeyUsage",
  "keyUsage",
  "nameConstraints",
  "subjectAltName",
];
const DENO_MAX_INTERMEDIATES = 6;
/** The kinds of name constraint that Deno cannot check, with their wording for error messages. */
const DENO_UNCHECKED_NAMES: ReadonlyMap<number, string> = new Map([
  [NameKind.URI, "URIs"],
  [NameKind.EMAIL, "email addresses"],
  [NameKind.DIRECTORY, "directory names"],
]);

function limit(certificate: Certificate, feature: string): string {
  return about(certificate, `${feature}, which ${RUNTIME} does not support`);
}

/**
 * Says why this runtime cannot use a certificate's key, if it cannot. `isLeaf` is true for a node's
 * own certificate, and false for an issuer's.
 */
export function keyLimit(certificate: Certificate, isLeaf: boolean): string | undefined {
  const { keyType } = certificate;
  const usable = RUNTIME === "node"
    ? !isLeaf || !ISSUER_ONLY_KEYS.includes(keyType)
    : COMMON_KEYS.includes(keyType);
  return usable ? undefined : limit(certificate, `has a key of type ${keyType}`);
}

/** Says which critical extension of a leaf or an intermediate this runtime rejects, if any. */
export function extensionLimit(certificate: Certificate): string | undefined {
  const name = certificate.critical.find((name) => !DENO_CRITICAL.includes(name));
  if (RUNTIME !== "deno" || name === undefined) return undefined;
  return limit(certificate, `has a critical ${name} extension`);
}

/** Says why this runtime cannot verify the signature of `issuer` on `certificate`, if it cannot. */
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
 * Says what this runtime is known not to support in a certificate path, which runs from the leaf to
 * a certificate in `ca`. It is called only to explain a rejection by the runtime, so it never
 * rejects a path that a newer version of the runtime accepts.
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

/**
 * Returns an explanation to append to a handshake error, or "" if there is none. It is for error
 * codes with which the runtime aborts the handshake before this library can inspect the peer's
 * certificate.
 */
export function handshakeHint(code: string | undefined): string {
  if (code === "ERR_SSL_KEY_USAGE_BIT_INCORRECT") {
    return "; the peer's certificate lacks digitalSignature in its key usage";
  }
  return RUNTIME === "deno" && code === "UNABLE_TO_VERIFY_LEAF_SIGNATURE"
    ? "; deno cannot read the peer's certificate, as when it has a critical certificatePolicies " +
      "or another critical extension that deno does not support"
    : "";
}
