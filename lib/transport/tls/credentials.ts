// Parses and checks this node's TLS credentials, so that a mistake in them throws at startup or on
// reload instead of failing each handshake later.

import { createPrivateKey, type KeyObject } from "node:crypto";
import { Duplex } from "node:stream";
import { connect, createSecureContext } from "node:tls";
import { RUNTIME } from "../../base/runtime.ts";
import { messageOf } from "../../base/text.ts";
import { type Certificate, namesAsIssuer, parseCertificate } from "./certificate.ts";
import { isEncrypted, type Pem, pemBlocks } from "./pem.ts";
import { extensionLimit, keyLimit } from "./tls_runtime.ts";
import { dateProblem, MAX_CHAIN_LENGTH } from "./trust.ts";

/** A node's certificate, its key, and the authorities that it trusts, as PEM text or bytes. */
export interface TlsCredentials {
  /**
   * This node's certificate, with any intermediate certificates. A service without `cert` and `key`
   * cannot listen, and can dial only peers that have `mutual: false`.
   */
  readonly cert?: string | Uint8Array | ArrayBuffer;
  /** The private key of `cert`, in PKCS#1, SEC1 or PKCS#8 format. */
  readonly key?: string | Uint8Array | ArrayBuffer;
  /** The passphrase of an encrypted `key`. */
  readonly passphrase?: string;
  /**
   * The certificates of the cluster's certificate authorities, concatenated or as a list. No other
   * authority is trusted.
   */
  readonly ca: string | Uint8Array | ArrayBuffer | readonly (string | Uint8Array | ArrayBuffer)[];
}

/** Credentials that {@link loadCredentials} has parsed and checked. */
export interface LoadedCredentials {
  /**
   * Normalized PEM text for `node:tls`, with this node's certificate first and its key decrypted.
   */
  readonly pem: { readonly cert?: string; readonly key?: string; readonly ca: string };
  /** This node's certificate, followed by its intermediates. It is empty if there is no `cert`. */
  readonly chain: readonly Certificate[];
  /** The trusted certificates, from `ca`. */
  readonly authorities: readonly Certificate[];
  /**
   * The PEM of the intermediate certificates in `ca` that lie between `chain` and its root. A
   * server sends these after `chain`, and sends nothing else from `ca`.
   */
  readonly ownIssuers: string;
}

function parse<T>(name: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw new TypeError(`${name} is damaged: ${messageOf(cause)}`, { cause });
  }
}

function certificates(name: string, value: unknown): (Certificate & { pem: string })[] {
  return pemBlocks(name, value, "CERTIFICATE")
    .map((pem) => ({ pem, ...parse(name, () => parseCertificate(pem)) }));
}

function privateKey(value: Pem | undefined, passphrase: string | undefined): KeyObject {
  const [key] = pemBlocks("tls.key", value, "PRIVATE KEY");
  if (!isEncrypted(key)) return parse("tls.key", () => createPrivateKey(key));
  if (passphrase === undefined) throw new TypeError("tls.key is encrypted; give tls.passphrase");
  try {
    return createPrivateKey({ key, passphrase });
  } catch (cause) {
    const hint = /[\r\n]$/.test(passphrase)
      ? "it ends in a line break, so trim it"
      : 'if it is right, convert the key with "openssl pkey -aes256"';
    throw new TypeError(`tls.passphrase does not decrypt tls.key; ${hint}`, { cause });
  }
}

function joined(list: readonly { pem: string }[]): string {
  return list.map(({ pem }) => pem).join("");
}

/**
 * Returns the members of `candidates` that lead from the certificates in `start` towards a root:
 * their issuers, then the issuers of those, and so on. Issuers are matched by name only, and no
 * signature is checked.
 */
function issuersOf<T extends Certificate>(start: readonly T[], candidates: readonly T[]): T[] {
  const reached = new Set(start);
  for (const certificate of reached) {
    for (const other of candidates) if (namesAsIssuer(certificate, other)) reached.add(other);
  }
  return [...reached].slice(start.length);
}

/** Separates root certificates, which name themselves as their issuer, from all others. */
function splitRoots<T extends Certificate>(list: readonly T[]): { roots: T[]; issued: T[] } {
  const { roots = [], issued = [] } = Object.groupBy(
    list,
    (certificate) => namesAsIssuer(certificate, certificate) ? "roots" : "issued",
  );
  return { roots, issued };
}

/**
 * Throws if the runtime cannot use these credentials. Node and Bun check them when a secure context
 * is created. Deno checks them only when a handshake begins, so on Deno this starts a handshake on
 * a dummy stream.
 */
function checkRuntimeAccepts(pem: LoadedCredentials["pem"]): void {
  const secureContext = createSecureContext(pem);
  if (RUNTIME !== "deno") return;
  const socket = new Duplex({ read(): void {}, write(): void {} }).on("error", () => {});
  const session = connect({ secureContext, socket }).on("error", () => {});
  const { errored } = session;
  session.destroy();
  if (errored) throw errored;
}

function unusable(problem: string, cause?: unknown): TypeError {
  return new TypeError(`tls.cert cannot be used: ${problem}`, cause ? { cause } : undefined);
}

/**
 * Parses and checks credentials. It throws for credentials that this runtime cannot use, or that
 * are plainly unusable, such as an expired certificate or a key that does not match. It allows a
 * certificate that only some peers would reject.
 */
export function loadCredentials({ cert, key, passphrase, ca }: TlsCredentials): LoadedCredentials {
  if (passphrase !== undefined && typeof passphrase !== "string") {
    throw new TypeError("tls.passphrase must be a string");
  }
  const authorities = Array.isArray(ca)
    ? ca.flatMap((item, index) => certificates(`tls.ca[${index}]`, item))
    : certificates("tls.ca", ca);
  if (authorities.length === 0) throw new TypeError("tls.ca is an empty list, so it trusts no one");
  if (authorities.every(dateProblem)) {
    throw new TypeError(`tls.ca cannot be used: ${dateProblem(authorities[0])}`);
  }
  // OpenSSL uses the first matching issuer that it finds. Roots go first, so that it does not
  // choose a cross-signed copy of a root over the root itself.
  const { roots, issued } = splitRoots(authorities);
  const trusted = joined([...roots, ...issued]);
  if (cert === undefined && key === undefined) {
    return { pem: { ca: trusted }, chain: [], authorities, ownIssuers: "" };
  }

  const given = certificates("tls.cert", cert);
  // Check the key type before parsing the private key. Otherwise a type that the runtime does not
  // support would be reported as a damaged key.
  const keyLimits = given.filter((one) => !one.isAuthority).map((one) => keyLimit(one, true));
  if (keyLimits.length > 0 && keyLimits.every(Boolean)) throw unusable(keyLimits[0]!);
  const secret = privateKey(key, passphrase);
  const leaf = given.find(({ x509 }) => x509.checkPrivateKey(secret));
  if (leaf === undefined) throw new TypeError("tls.key does not match any certificate in tls.cert");
  const problem = dateProblem(leaf) ?? keyLimit(leaf, true);
  if (problem !== undefined) throw unusable(problem);
  // Some TLS implementations require the leaf first, and each certificate before its issuer.
  const chain = [...new Set([leaf, ...issuersOf([leaf], given), ...given])];
  const pem = {
    cert: joined(chain),
    key: secret.export({ type: "pkcs8", format: "pem" }) as string,
    ca: trusted,
  };
  try {
    checkRuntimeAccepts(pem);
  } catch (cause) {
    throw unusable(extensionLimit(leaf) ?? `${RUNTIME} refuses it: ${messageOf(cause)}`, cause);
  }
  const room = Math.max(0, MAX_CHAIN_LENGTH - chain.length);
  const ownIssuers = joined(splitRoots(issuersOf(chain, authorities)).issued.slice(0, room));
  return { pem, chain, authorities, ownIssuers };
}
