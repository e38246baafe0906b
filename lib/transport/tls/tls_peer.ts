// Verifies the peer after a TLS handshake has finished: decides whether its certificate is trusted,
// and extracts its identity for the application.

import tls from "node:tls";
import { canonicalHost, isIp } from "../../base/endpoint.ts";
import { printable } from "../../base/text.ts";
import type { Certificate, Usage } from "./certificate.ts";
import type { PeerCertificate } from "../transport.ts";
import { peerChain } from "./peer_chain.ts";
import { pathLimit } from "./tls_runtime.ts";
import { validateChain } from "./trust.ts";

function describe({ x509, subject }: Certificate): PeerCertificate {
  // `subjectAltName` is text such as `DNS:a, IP Address:10.0.0.1`. A name that contains a comma or
  // a quote appears in it as a JSON string.
  const entries = [
    ...(x509.subjectAltName ?? "").matchAll(/(?:^|, )([^:]+):("(?:[^"\\]|\\.)*"|[^,]*)/g),
  ];
  const names = (kind: string): string[] =>
    entries.filter((entry) => entry[1] === kind)
      .map(([, , name]) => name.startsWith('"') ? JSON.parse(name) : name);
  return {
    commonName: subject.commonNames[0],
    dnsNames: names("DNS"),
    ipAddresses: names("IP Address").map(canonicalHost),
    uris: names("URI"),
    fingerprint256: x509.fingerprint256,
    raw: new Uint8Array(x509.raw),
  };
}

/**
 * Verifies the peer's certificate and returns its details. Throws unless both this library's
 * validation and the runtime's own trust the certificate for `usage`. If `hostname` is given, the
 * certificate must also be issued for that host.
 */
export async function verifyPeer(
  session: tls.TLSSocket,
  authorities: readonly Certificate[],
  usage: Usage,
  hostname?: string,
): Promise<PeerCertificate> {
  const chain = peerChain(session, authorities);
  if (chain.length === 0) {
    throw new Error("the peer showed no certificate, which this node requires");
  }
  const name = hostname === undefined || isIp(hostname) ? undefined : hostname.replace(/\.$/, "");
  const verdict = await validateChain(chain, authorities, usage, name);
  if (verdict.problem !== undefined) throw new Error(`the peer is not trusted: ${verdict.problem}`);
  if (session.authorized !== true) {
    const code = printable(`${session.authorizationError}`);
    const cause = pathLimit(verdict.path) ??
      "check its algorithms, name constraints and critical extensions";
    throw new Error(
      `the runtime refused the peer's certificate (${code}), though it leads to tls.ca; ${cause}`,
    );
  }
  const certificate = describe(chain[0]);
  if (hostname !== undefined) checkHost(hostname, chain[0], certificate);
  return certificate;
}

/**
 * Throws unless the certificate is issued for `host`. IP addresses are compared here instead of by
 * `tls.checkServerIdentity`, because on Node 22 that function mistakes an IPv6 address for a host
 * name.
 */
function checkHost(
  host: string,
  { x509, subject }: Certificate,
  { ipAddresses }: PeerCertificate,
): void {
  if (!isIp(host)) {
    // Pass the common names that this library parsed, because Deno decodes a common name wrongly if
    // it is a BMPString (UTF-16).
    const CN = subject.commonNames.length > 1 ? subject.commonNames : subject.commonNames[0];
    const named = { subjectaltname: x509.subjectAltName, subject: { CN } } as tls.PeerCertificate;
    const mismatch = tls.checkServerIdentity(host, named);
    if (mismatch) throw mismatch;
  } else if (!ipAddresses.includes(host)) {
    const list = ipAddresses.join(", ") || "none";
    const message =
      `Hostname/IP does not match certificate's altnames: IP: ${host} is not in the cert's list: ${list}`;
    throw Object.assign(new Error(message), { code: "ERR_TLS_CERT_ALTNAME_INVALID" });
  }
}
