// Decides whether the other end of a finished TLS handshake is trusted, and who it is.

import tls from "node:tls";
import { canonicalHost, isIp } from "../../base/endpoint.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { messageOf, printable } from "../../base/text.ts";
import { type Certificate, parseCertificate, type Usage } from "./certificate.ts";
import type { PeerCertificate } from "../transport.ts";
import { pathLimit } from "./tls_runtime.ts";
import { judgeChain, MAX_CHAIN_LENGTH } from "./trust.ts";

/** A certificate as the runtime gives it, with a link to the next that the peer showed. */
interface Shown {
  readonly raw: Uint8Array;
  readonly fingerprint256: string;
  readonly subjectaltname?: string;
  readonly issuerCertificate?: Shown;
}

/**
 * The peer's own certificate. Node's `getPeerCertificate` ends the chain early if it came out of
 * order, and in Node 26 it crashes the process on a curve such as secp256k1.
 */
function leafOf(session: tls.TLSSocket): Shown | undefined {
  if (RUNTIME !== "node") return session.getPeerCertificate(true);
  const x509 = session.getPeerX509Certificate();
  return x509 && Object.assign(x509, { subjectaltname: x509.subjectAltName });
}

/** Keeps Node from calling `getPeerCertificate` itself, as it does when it has dialled. */
export function guardDialled(session: tls.TLSSocket): void {
  if (RUNTIME === "node") Object.assign(session, { getPeerCertificate: (): object => ({}) });
}

/** The certificates that the peer showed, its own first. */
function chainOf(leaf: Shown): Certificate[] {
  const shown = new Set<Shown>();
  // A root is its own issuer.
  for (
    let next: Shown | undefined = leaf;
    next?.raw && !shown.has(next);
    next = next.issuerCertificate
  ) {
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

function describe(found: Shown, { subject }: Certificate): PeerCertificate {
  // A name that holds a comma or a quote is written as a JSON string.
  const entries = [
    ...(found.subjectaltname ?? "").matchAll(/(?:^|, )([^:]+):("(?:[^"\\]|\\.)*"|[^,]*)/g),
  ];
  const names = (kind: string): string[] =>
    entries.filter((entry) => entry[1] === kind)
      .map(([, , name]) => name.startsWith('"') ? JSON.parse(name) : name);
  return {
    commonName: subject.commonNames[0],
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
  const leaf = leafOf(session);
  if (!leaf?.raw) throw new Error("the peer showed no certificate, which this node requires");
  const name = hostname === undefined || isIp(hostname) ? undefined : hostname.replace(/\.$/, "");
  const chain = chainOf(leaf);
  const verdict = await judgeChain(chain, authorities, usage, name);
  if (verdict.problem !== undefined) throw new Error(`the peer is not trusted: ${verdict.problem}`);
  if (session.authorized !== true) {
    const code = printable(`${session.authorizationError}`);
    const cause = pathLimit(verdict.path) ??
      "check its algorithms, name constraints and critical extensions";
    throw new Error(
      `the runtime refused the peer's certificate (${code}), though it leads to tls.ca; ${cause}`,
    );
  }
  const certificate = describe(leaf, chain[0]);
  if (hostname !== undefined) checkHost(hostname, leaf, chain[0], certificate);
  return certificate;
}

/** Throws unless the certificate names the host. Node 22 takes an IPv6 address for a host name. */
function checkHost(
  host: string,
  { subjectaltname }: Shown,
  { subject }: Certificate,
  { ipAddresses }: PeerCertificate,
): void {
  if (!isIp(host)) {
    // Deno misreads a common name in a BMPString.
    const CN = subject.commonNames.length > 1 ? subject.commonNames : subject.commonNames[0];
    const named = { subjectaltname, subject: { CN } } as tls.PeerCertificate;
    const mismatch = tls.checkServerIdentity(host, named);
    if (mismatch) throw mismatch;
  } else if (!ipAddresses.includes(host)) {
    const list = ipAddresses.join(", ") || "none";
    const message =
      `Hostname/IP does not match certificate's altnames: IP: ${host} is not in the cert's list: ${list}`;
    throw Object.assign(new Error(message), { code: "ERR_TLS_CERT_ALTNAME_INVALID" });
  }
}
