// Decides whether the other end of a finished TLS handshake is trusted, and who it is.

import tls from "node:tls";
import { canonicalHost, isIp } from "../../base/endpoint.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { messageOf, printable } from "../../base/text.ts";
import { type Certificate, parseCertificate, type Usage } from "./certificate.ts";
import type { PeerCertificate } from "../transport.ts";
import { pathLimit } from "./tls_runtime.ts";
import { judgeChain, MAX_CHAIN_LENGTH } from "./trust.ts";

interface Shown {
  readonly raw: Uint8Array;
  readonly issuerCertificate?: Shown;
}

/** The certificates that the peer showed, its own first. */
function chainOf(session: tls.TLSSocket, leaf: Shown): Certificate[] {
  // Node's usual list ends early if they came out of order.
  const first: Shown | undefined = RUNTIME === "node" ? session.getPeerX509Certificate() : leaf;
  const shown = new Set<Shown>();
  // A root is its own issuer.
  for (let next = first; next?.raw && !shown.has(next); next = next.issuerCertificate) {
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

function describe(found: tls.PeerCertificate, { subject }: Certificate): PeerCertificate {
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
  const leaf = session.getPeerCertificate(true);
  if (!leaf?.raw) throw new Error("the peer showed no certificate, which this node requires");
  const name = hostname === undefined || isIp(hostname) ? undefined : hostname.replace(/\.$/, "");
  const chain = chainOf(session, leaf);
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
  leaf: tls.PeerCertificate,
  { subject }: Certificate,
  { ipAddresses }: PeerCertificate,
): void {
  if (!isIp(host)) {
    // Deno misreads a common name in a BMPString.
    const CN = subject.commonNames.length > 1 ? subject.commonNames : subject.commonNames[0];
    const named = { ...leaf, subject: { ...leaf.subject, CN: CN as string } };
    const mismatch = tls.checkServerIdentity(host, named);
    if (mismatch) throw mismatch;
  } else if (!ipAddresses.includes(host)) {
    const list = ipAddresses.join(", ") || "none";
    const message =
      `Hostname/IP does not match certificate's altnames: IP: ${host} is not in the cert's list: ${list}`;
    throw Object.assign(new Error(message), { code: "ERR_TLS_CERT_ALTNAME_INVALID" });
  }
}
