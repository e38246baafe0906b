// Reads the certificates that a peer sent in a TLS handshake. The usual API for that is
// `getPeerCertificate(true)`, but it is safe only on Bun:
// - Deno extends the chain with certificates from `ca`, and loops for ever if two certificates in
//   `ca` have signed each other. On Deno, this file reads the chain from the session's private
//   handle.
// - Node cuts the chain short if it was sent out of order, and Node 26 crashes on a key with a
//   curve such as secp256k1. On Node, this file uses `getPeerX509Certificate`.

import type tls from "node:tls";
import { sameBytes } from "../../base/bytes.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { messageOf } from "../../base/text.ts";
import { type Certificate, parseCertificate } from "./certificate.ts";
import { MAX_CHAIN_LENGTH } from "./trust.ts";

/** A certificate as Node and Bun report it, with a reference to the next one in the chain. */
interface LinkedCertificate {
  readonly raw?: Uint8Array;
  readonly issuerCertificate?: LinkedCertificate;
}

/**
 * A TLS session on Deno, whose private handle has the certificates exactly as the peer sent them.
 */
interface DenoSession {
  readonly _handle?: { getPeerCertificateChain?(): { certificates?: Uint8Array[] } | null };
}

/**
 * Replaces a dialled session's `getPeerCertificate` with a stub, on Node and Deno. Those runtimes
 * call the method themselves at the end of a client handshake, which could hang or crash as
 * described at the top of this file.
 */
export function disableGetPeerCertificate(session: tls.TLSSocket): void {
  if (RUNTIME === "node" || hasDenoChain(session)) {
    Object.assign(session, { getPeerCertificate: (): object => ({}) });
  }
}

function hasDenoChain(session: tls.TLSSocket): boolean {
  return (session as DenoSession)._handle?.getPeerCertificateChain !== undefined;
}

/** Returns the DER bytes of each certificate that the peer sent, the peer's own first. */
function sentBy(session: tls.TLSSocket): Uint8Array[] {
  if (hasDenoChain(session)) {
    return (session as DenoSession)._handle!.getPeerCertificateChain!()?.certificates ?? [];
  }
  let next: LinkedCertificate | undefined = RUNTIME === "node"
    ? session.getPeerX509Certificate()
    : session.getPeerCertificate(true);
  const sent = new Set<LinkedCertificate>();
  // A root certificate refers to itself as its issuer, so stop at the first repeat.
  for (; next?.raw && !sent.has(next); next = next.issuerCertificate) sent.add(next);
  return Array.from(sent, ({ raw }) => raw!);
}

/**
 * Returns the peer's own certificate, followed by the other certificates that it sent, except those
 * in `authorities`. The result is empty if the peer sent none. Throws if there are too many, or if
 * one is malformed.
 */
export function peerChain(
  session: tls.TLSSocket,
  authorities: readonly Certificate[],
): Certificate[] {
  const chain: Uint8Array[] = [];
  for (const der of sentBy(session)) {
    // Skip duplicates: Bun repeats certificates when two roots have signed each other.
    if (chain.some((earlier) => sameBytes(earlier, der))) continue;
    if (chain.length > 0 && authorities.some(({ x509 }) => sameBytes(x509.raw, der))) continue;
    if (chain.push(der) > MAX_CHAIN_LENGTH) {
      throw new Error(`the peer showed more than ${MAX_CHAIN_LENGTH} certificates`);
    }
  }
  try {
    return chain.map((der) => parseCertificate(der));
  } catch (cause) {
    throw new Error(`the peer's certificate is damaged: ${messageOf(cause)}`, { cause });
  }
}
