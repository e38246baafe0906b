// Decides whether the other end of a finished TLS handshake is trusted, and who it is.

import tls from "node:tls";
import { canonicalHost } from "../../base/endpoint.ts";
import { messageOf, printable } from "../../base/text.ts";
import { type Certificate, parseCertificate, type Usage } from "./certificate.ts";
import type { PeerCertificate } from "../transport.ts";
import { chainProblem, MAX_CHAIN_LENGTH } from "./trust.ts";

/** The certificates that the peer showed, its own first. */
function chainOf(leaf: tls.DetailedPeerCertificate): Certificate[] {
  const shown = new Set<tls.DetailedPeerCertificate>();
  // A root is its own issuer.
  for (let next = leaf; next?.raw && !shown.has(next); next = next.issuerCertificate) {
    if (shown.add(next).size > MAX_CHAIN_LENGTH) {
      throw new Error(`the peer showed more than ${MAX_CHAIN_LENGTH} certificates`);
    }
  }
  try {
    return [...shown].map(({ raw }) => parseCertificate(raw));
  } catch (cause) {
    throw new Error(`the peer's certificate is damaged: ${messageOf(cause)}`, { cause });
  }
}

function describe(found: tls.PeerCertificate): PeerCertificate {
  // A name that holds a comma or a quote is written as a JSON string.
  const entries = [
    ...(found.subjectaltname ?? "").matchAll(/(?:^|, )([^:]+):("(?:[^"\\]|\\.)*"|[^,]*)/g),
  ];
  const names = (kind: string): string[] =>
    entries.filter((entry) => entry[1] === kind)
      .map(([, , name]) => name.startsWith('"') ? JSON.parse(name) : name);
  return {
    commonName: [found.subject?.CN].flat()[0],
    dnsNames: names("DNS"),
    ipAddresses: names("IP Address").map(canonicalHost),
    uris: names("URI"),
    fingerprint256: found.fingerprint256,
    raw: new Uint8Array(found.raw),
  };
}

/**
 * The peer's certificate. It throws unless both our check and the runtime's trust it for `usage`,
 * and it names `hostname`, if that is given.
 */
export async function verifyPeer(
  session: tls.TLSSocket,
  authorities: readonly Certificate[],
  usage: Usage,
  hostname?: string,
): Promise<PeerCertificate> {
  const leaf = session.getPeerCertificate(true);
  if (!leaf?.raw) throw new Error("the peer showed no certificate, which this node requires");
  const problem = await chainProblem(chainOf(leaf), authorities, usage);
  if (problem !== undefined) throw new Error(`the peer is not trusted: ${problem}`);
  if (session.authorized !== true) {
    throw new Error(
      `the runtime refused the peer's certificate (${printable(`${session.authorizationError}`)})` +
        ", though it leads to tls.ca; check its algorithms, constraints and critical extensions",
    );
  }
  const mismatch = hostname === undefined ? undefined : tls.checkServerIdentity(hostname, leaf);
  if (mismatch) throw mismatch;
  return describe(leaf);
}
