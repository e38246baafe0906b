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
   * This node's certificate, with any intermediate certificates. Without it and `key`, a service
   * cannot listen, and can dial only peers that have `mutual: false`.
   */
  readonly cert?: string | Uint8Array | ArrayBuffer;
  /** Its private key: PKCS#1, SEC1 or PKCS#8. */
  readonly key?: string | Uint8Array | ArrayBuffer;
  /** The passphrase of an encrypted `key`. */
  readonly passphrase?: string;
  /** The certificates of the cluster's authorities, together or as a list. No others are trusted. */
  readonly ca: string | Uint8Array | ArrayBuffer | readonly (string | Uint8Array | ArrayBuffer)[];
}

/** Credentials that have been checked. */
export interface Loaded {
  /** Plain PEM for `node:tls`, with this node's certificate first and its key decrypted. */
  readonly pem: { readonly cert?: string; readonly key?: string; readonly ca: string };
  /** This node's certificates, its own first. Empty if it has none. */
  readonly chain: readonly Certificate[];
  readonly authorities: readonly Certificate[];
  /** The PEM of the intermediates in `ca` that `chain` leads to. A peer has no use for the rest. */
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

/** The candidates that are named as the issuer of a certificate of `start`, then their issuers, and so on. */
function issuersOf<T extends Certificate>(start: readonly T[], candidates: readonly T[]): T[] {
  const reached = new Set(start);
  for (const certificate of reached) {
    for (const other of candidates) if (namesAsIssuer(certificate, other)) reached.add(other);
  }
  return [...reached].slice(start.length);
}

/** Separates the roots, which name themselves as their issuer, from the certificates that another has issued. */
function splitRoots<T extends Certificate>(list: readonly T[]): { roots: T[]; issued: T[] } {
  const { roots = [], issued = [] } = Object.groupBy(
    list,
    (certificate) => namesAsIssuer(certificate, certificate) ? "roots" : "issued",
  );
  return { roots, issued };
}

/** Throws if the runtime cannot use these. Deno looks at them only as it begins a handshake. */
function tryOut(pem: Loaded["pem"]): void {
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

/** Checks credentials. It throws only for those that this runtime or every peer would refuse. */
export function loadCredentials({ cert, key, passphrase, ca }: TlsCredentials): Loaded {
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
  // OpenSSL takes the first issuer that fits, so a cross-signed copy must not come before its root.
  const { roots, issued } = splitRoots(authorities);
  const trusted = joined([...roots, ...issued]);
  if (cert === undefined && key === undefined) {
    return { pem: { ca: trusted }, chain: [], authorities, ownIssuers: "" };
  }

  const given = certificates("tls.cert", cert);
  // A key that the runtime does not know would read as a damaged one.
  const keyLimits = given.filter((one) => !one.isAuthority).map((one) => keyLimit(one, true));
  if (keyLimits.length > 0 && keyLimits.every(Boolean)) throw unusable(keyLimits[0]!);
  const secret = privateKey(key, passphrase);
  const leaf = given.find(({ x509 }) => x509.checkPrivateKey(secret));
  if (leaf === undefined) throw new TypeError("tls.key does not match any certificate in tls.cert");
  const problem = dateProblem(leaf) ?? keyLimit(leaf, true);
  if (problem !== undefined) throw unusable(problem);
  // Some peers need the leaf first, and each certificate before its issuer.
  const chain = [...new Set([leaf, ...issuersOf([leaf], given), ...given])];
  const pem = {
    cert: joined(chain),
    key: secret.export({ type: "pkcs8", format: "pem" }) as string,
    ca: trusted,
  };
  try {
    tryOut(pem);
  } catch (cause) {
    throw unusable(extensionLimit(leaf) ?? `${RUNTIME} refuses it: ${messageOf(cause)}`, cause);
  }
  const room = Math.max(0, MAX_CHAIN_LENGTH - chain.length);
  const ownIssuers = joined(splitRoots(issuersOf(chain, authorities)).issued.slice(0, room));
  return { pem, chain, authorities, ownIssuers };
}
