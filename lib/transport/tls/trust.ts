// This library's own validation of a certificate chain, which runs in addition to the runtime's. It
// is needed because Deno and Bun each accept some chains that OpenSSL rejects, and because no
// runtime says clearly what was wrong with a chain. docs/security.md lists the rules.
//
// A "leaf" is the certificate that identifies a node, as opposed to an authority's. Each
// `...Problem` function returns the text for an error message, or `undefined` if it finds nothing
// wrong. A `trusted` argument says that the certificate is itself in `ca`.

import { sameBytes } from "../../base/bytes.ts";
import { printable } from "../../base/text.ts";
import {
  about,
  type Certificate,
  isKnownExtension,
  namesAsIssuer,
  type Usage,
} from "./certificate.ts";
import { forbids, type GeneralName, NameKind } from "./names.ts";
import { isSignedBy } from "./signature.ts";
import { signatureLimit } from "./tls_runtime.ts";

/**
 * The most certificates that a peer may present, not counting those in `ca`. The limit bounds the
 * signature checks that an unauthenticated peer can cause.
 */
export const MAX_CHAIN_LENGTH = 10;

const MIN_RSA_BITS = 2048;

/** A common name of this form is treated as a host name, so DNS name constraints apply to it. */
const HOST_NAME = /^[\w-]+(\.[\w-]+)+$/;

/**
 * The result of validation: the path from the leaf to a certificate in `ca`, or why there is none.
 */
export type Verdict =
  | { readonly path: readonly Certificate[]; readonly problem?: undefined }
  | { readonly problem: string };

function isAmong({ x509 }: Certificate, others: readonly Certificate[]): boolean {
  return others.some((other) => sameBytes(other.x509.raw, x509.raw));
}

/** Reports a certificate that has expired or is not yet valid. */
export function dateProblem(certificate: Certificate): string | undefined {
  const { validFrom, validTo } = certificate.x509;
  if (Date.parse(validTo) < Date.now()) return about(certificate, `expired on ${validTo}`);
  if (Date.parse(validFrom) > Date.now()) {
    return about(certificate, `is not valid before ${validFrom}`);
  }
}

function versionProblem(certificate: Certificate): string | undefined {
  if (certificate.version === 3) return undefined;
  return about(
    certificate,
    `is of X.509 version ${certificate.version}, and only version 3 is trusted; ` +
      "issue it again with extensions, such as subjectAltName",
  );
}

/** Applies the checks that every certificate in a path must pass, whether leaf or issuer. */
function certificateProblem(
  certificate: Certificate,
  usage: Usage,
  trusted = false,
): string | undefined {
  const { signature: { hash }, keyBits = Infinity, usages, critical } = certificate;
  // A certificate that is in `ca` is trusted directly, so its own signature does not matter.
  if ((hash === "MD5" || hash === "SHA-1") && !trusted) {
    return about(certificate, `is signed with ${hash}, which is broken; use SHA-256`);
  }
  if (keyBits < MIN_RSA_BITS) {
    return about(certificate, `has an RSA key of ${keyBits} bits; use ${MIN_RSA_BITS} or more`);
  }
  const unknown = critical.find((name) => !isKnownExtension(name));
  if (unknown !== undefined) {
    return about(certificate, `has the unknown critical extension ${unknown}`);
  }
  if (certificate.isProxy) return about(certificate, "is a proxy certificate (proxyCertInfo)");
  if (!usages.includes(usage)) {
    const action = usage === "clientAuth" ? "dial under mutual TLS" : "accept connections";
    return about(
      certificate,
      `lacks ${usage} in its extended key usage${usages.map((has) => ` (it has ${has})`)}, ` +
        `so it cannot ${action}`,
    );
  }
  return dateProblem(certificate);
}

function leafProblem(leaf: Certificate, usage: Usage, trusted: boolean): string | undefined {
  const problem = versionProblem(leaf) ?? certificateProblem(leaf, usage, trusted);
  if (problem !== undefined) return problem;
  if (leaf.isAuthority && !trusted) {
    return about(
      leaf,
      "is an authority's (CA:TRUE); issue a node's with basicConstraints=CA:FALSE",
    );
  }
  if (leaf.signs?.data === false) return about(leaf, "lacks digitalSignature in its key usage");
  if (!leaf.netscapeUsages.includes(usage)) {
    return about(leaf, `has an nsCertType that does not allow ${usage}`);
  }
}

/**
 * Checks that `issuer` is allowed to issue the last certificate of `path`. `path` runs from the
 * leaf up to that certificate.
 */
function issuerProblem(
  issuer: Certificate,
  path: readonly Certificate[],
  trusted: boolean,
): string | undefined {
  const { isAuthority, signs, version, pathLength, ids } = issuer;
  // A certificate in `ca` counts as an authority without `basicConstraints` in two cases: it has a
  // `keyUsage` extension, or it is a root older than X.509 version 3, which has no extensions.
  const implied = trusted && (signs !== undefined || version < 3 && namesAsIssuer(issuer, issuer));
  if (!(isAuthority ?? implied) || signs?.certificates === false) {
    return about(issuer, "signed another, but is not an authority's (CA:TRUE, keyCertSign)");
  }
  // A self-issued certificate, with which an authority changes its key and keeps its name, does not
  // count towards the path length (RFC 5280, 4.2.1.9).
  const below = path.slice(1).filter((one) => !namesAsIssuer(one, one)).length;
  if (below > pathLength) {
    return about(issuer, `allows ${pathLength} authorities below it, and has ${below}`);
  }
  const signed = path.at(-1)!;
  if (signed.issuerIds.some((id, i) => id && ids[i] && id !== ids[i])) {
    return about(signed, `has an authorityKeyIdentifier that is not that of this ${issuer.name}`);
  }
}

/**
 * Returns the names in a certificate to which name constraints apply. If a leaf has no DNS names,
 * its common name is used as a host name, as it is in host name verification.
 */
function namesOf({ subject, alternativeNames }: Certificate, isLeaf: boolean): GeneralName[] {
  const usesCommonName = isLeaf && !alternativeNames.some(({ kind }) => kind === NameKind.DNS);
  const hosts = usesCommonName ? subject.commonNames.filter((name) => HOST_NAME.test(name)) : [];
  return [
    ...alternativeNames,
    ...hosts.map((text) => ({ kind: NameKind.DNS, text })),
    ...subject.emails.map((text) => ({ kind: NameKind.EMAIL, text })),
  ];
}

function constraintProblem(
  { constraints, name }: Certificate,
  path: readonly Certificate[],
  hostname: string | undefined,
): string | undefined {
  if (constraints === undefined) return undefined;
  for (const [depth, certificate] of path.entries()) {
    const names = namesOf(certificate, depth === 0);
    // The dialled host is checked too. A wildcard, or a common name with no dot, can pass the
    // constraints and still match a host that they forbid.
    if (depth === 0 && hostname) names.push({ kind: NameKind.DNS, text: hostname });
    const text = names.find((name) => forbids(constraints, name))?.text;
    if (text === undefined) continue;
    return about(certificate, `is for ${printable(text)}, outside the name constraints of ${name}`);
  }
}

/**
 * Searches for a path of valid certificates and signatures from the leaf to one of `authorities`.
 */
async function findPath(
  [leaf, ...intermediates]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
  hostname: string | undefined,
): Promise<Verdict> {
  let problem: string | undefined;
  // The search is breadth-first, so each certificate is visited once, by its shortest path.
  const paths = new Map([[leaf, [leaf]]]);
  for (const [certificate, path] of paths) {
    for (const issuer of [...authorities, ...intermediates]) {
      if (paths.has(issuer) || !namesAsIssuer(certificate, issuer)) continue;
      if (!await isSignedBy(certificate, issuer)) {
        problem ??= signatureLimit(certificate, issuer);
        continue;
      }
      const trusted = authorities.includes(issuer);
      const found = issuerProblem(issuer, path, trusted) ??
        certificateProblem(issuer, usage, trusted) ??
        constraintProblem(issuer, path, hostname);
      if (found !== undefined) problem ??= found;
      else if (trusted) return { path: [...path, issuer] };
      else paths.set(issuer, [...path, issuer]);
    }
  }
  const last = [...paths.keys()].at(-1)!;
  const hasSameName = authorities.some((authority) => namesAsIssuer(last, authority));
  problem ??= about(
    last,
    `is from ${printable(last.issuer.text)}, and no authority in tls.ca signed it` +
      (hasSameName ? " (the one of that name has another key)" : ""),
  );
  return { problem };
}

/**
 * Validates a chain, given with its leaf first, for `usage`. `hostname` is the name that was
 * dialled, if any, and is checked against the name constraints of the issuers.
 */
export async function validateChain(
  [leaf, ...rest]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
  hostname?: string,
): Promise<Verdict> {
  const trusted = isAmong(leaf, authorities);
  const intermediates = rest.filter((certificate) => !isAmong(certificate, authorities));
  // Every intermediate must be of version 3, even one that no path uses, because a version 1
  // certificate anywhere in the chain makes Deno skip its own validation.
  const problem = leafProblem(leaf, usage, trusted) ??
    intermediates.map(versionProblem).find(Boolean);
  if (problem !== undefined) return { problem };
  if (trusted) return { path: [leaf] };
  return await findPath([leaf, ...intermediates], authorities, usage, hostname);
}

/**
 * Returns a defect for which any peer would reject a chain for `usage`, whichever authorities that
 * peer trusts.
 */
export function inherentProblem(
  [leaf, ...rest]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
): string | undefined {
  return leafProblem(leaf, usage, isAmong(leaf, authorities)) ??
    rest.filter((certificate) => !namesAsIssuer(certificate, certificate))
      .map((certificate) => versionProblem(certificate) ?? certificateProblem(certificate, usage))
      .find(Boolean);
}
