// Reads the certificates that a peer sent in a TLS handshake.
//
// `getPeerCertificate(true)` is the usual way, but it is safe only on Bun. Deno extends the chain
// with certificates from `ca`, and never returns if two of those have signed each other. Node ends
// the chain early if it came out of order, and Node 26 crashes on a curve such as secp256k1.

import type tls from "node:tls";
import { sameBytes } from "../../base/bytes.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { messageOf } from "../../base/text.ts";
import { type Certificate, parseCertificate } from "./certificate.ts";
import { MAX_CHAIN_LENGTH } from "./trust.ts";

/** A certificate as the runtime gives it, with a link to the next one that the peer sent. */
interface LinkedCertificate {
  readonly raw?: Uint8Array;
  readonly issuerCertificate?: LinkedCertificate;
}

/** The private handle of a session on Deno, which has the certificates as they were sent. */
interface DenoSession {
  readonly _handle?: { getPeerCertificateChain?(): { certificates?: Uint8Array[] } | null };
}

/** Keeps the runtime from calling `getPeerCertificate` itself, as it does when it has dialled. */
export function guardDialled(session: tls.TLSSocket): void {
  if (RUNTIME === "node" || hasDenoChain(session)) {
    Object.assign(session, { getPeerCertificate: (): object => ({}) });
  }
}

function hasDenoChain(session: tls.TLSSocket): boolean {
  return (session as DenoSession)._handle?.getPeerCertificateChain !== undefined;
}

/** The DER of each certificate that the peer sent, its own first. */
function sentBy(session: tls.TLSSocket): Uint8Array[] {
  if (hasDenoChain(session)) {
    return (session as DenoSession)._handle!.getPeerCertificateChain!()?.certificates ?? [];
  }
  let next: LinkedCertificate | undefined = RUNTIME === "node"
    ? session.getPeerX509Certificate()
    : session.getPeerCertificate(true);
  const sent = new Set<LinkedCertificate>();
  // A root is linked to itself.
  for (; next?.raw && !sent.has(next); next = next.issuerCertificate) sent.add(next);
  return Array.from(sent, ({ raw }) => raw!);
}

/**
 * The peer's own certificate, and then the others that it sent and that are not among
 * `authorities`. It is empty if the peer sent none, and throws if they are too many or damaged.
 */
export function peerChain(
  session: tls.TLSSocket,
  authorities: readonly Certificate[],
): Certificate[] {
  const chain: Uint8Array[] = [];
  for (const der of sentBy(session)) {
    // Bun repeats the certificates of roots that have signed each other.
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
