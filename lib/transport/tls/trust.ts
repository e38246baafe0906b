// Our own check of a chain, made as well as the runtime's. Deno and Bun each accept some that
// OpenSSL refuses, and no runtime says what was wrong.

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
 * The most certificates that a peer may show besides those in `ca`. The limit bounds the work that
 * a stranger can cause.
 */
export const MAX_CHAIN_LENGTH = 10;

const MIN_RSA_BITS = 2048;

/** A common name of this form is held to constraints on host names. */
const HOST_NAME = /^[\w-]+(\.[\w-]+)+$/;

/** The certificates from a leaf to one in `ca`, or why there is no such path. */
export type Verdict =
  | { readonly path: readonly Certificate[]; readonly problem?: undefined }
  | { readonly problem: string };

function isAmong({ x509 }: Certificate, others: readonly Certificate[]): boolean {
  return others.some((other) => sameBytes(other.x509.raw, x509.raw));
}

/** What is wrong with a certificate's dates, if anything. */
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

/** What is wrong with any certificate of a path, whoever signed it. */
function flaw(certificate: Certificate, usage: Usage, trusted = false): string | undefined {
  const { signature: { hash }, keyBits = Infinity, usages, critical } = certificate;
  // Nothing rests on the signature of a certificate that is itself in `ca`.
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
  const problem = versionProblem(leaf) ?? flaw(leaf, usage, trusted);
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

/** Why `issuer` may not vouch for `path`, which leads from a leaf up to the one that it signed. */
function issuerProblem(
  issuer: Certificate,
  path: readonly Certificate[],
  trusted: boolean,
): string | undefined {
  const { isAuthority, signs, version, pathLength, ids } = issuer;
  // A root may say it by its key usage alone, and one older than version 3 cannot say it.
  const implied = trusted && (signs !== undefined || version < 3 && namesAsIssuer(issuer, issuer));
  if (!(isAuthority ?? implied) || signs?.certificates === false) {
    return about(issuer, "signed another, but is not an authority's (CA:TRUE, keyCertSign)");
  }
  // One that gives an authority a new key under the same name does not count (RFC 5280, 4.2.1.9).
  const below = path.slice(1).filter((one) => !namesAsIssuer(one, one)).length;
  if (below > pathLength) {
    return about(issuer, `allows ${pathLength} authorities below it, and has ${below}`);
  }
  const signed = path.at(-1)!;
  if (signed.issuerIds.some((id, i) => id && ids[i] && id !== ids[i])) {
    return about(signed, `has an authorityKeyIdentifier that is not that of this ${issuer.name}`);
  }
}

/** The names that a certificate may be taken for. A leaf's common name stands in for host names. */
function namesOf({ subject, alternativeNames }: Certificate, isLeaf: boolean): GeneralName[] {
  const standsIn = isLeaf && !alternativeNames.some(({ kind }) => kind === NameKind.DNS);
  const hosts = standsIn ? subject.commonNames.filter((name) => HOST_NAME.test(name)) : [];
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
    // A wildcard or a name of one label may match a host that the constraints forbid.
    if (depth === 0 && hostname) names.push({ kind: NameKind.DNS, text: hostname });
    const text = names.find((name) => forbids(constraints, name))?.text;
    if (text === undefined) continue;
    return about(certificate, `is for ${printable(text)}, outside the name constraints of ${name}`);
  }
}

/** Looks for a path of sound signatures from the leaf to an authority. */
async function findPath(
  [leaf, ...intermediates]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
  hostname: string | undefined,
): Promise<Verdict> {
  let problem: string | undefined;
  // Breadth first, so that each certificate is reached once, and by its shortest path.
  const paths = new Map([[leaf, [leaf]]]);
  for (const [certificate, path] of paths) {
    for (const issuer of [...authorities, ...intermediates]) {
      if (paths.has(issuer) || !namesAsIssuer(certificate, issuer)) continue;
      if (!await isSignedBy(certificate, issuer)) {
        problem ??= signatureLimit(certificate, issuer);
        continue;
      }
      const trusted = authorities.includes(issuer);
      const found = issuerProblem(issuer, path, trusted) ?? flaw(issuer, usage, trusted) ??
        constraintProblem(issuer, path, hostname);
      if (found !== undefined) problem ??= found;
      else if (trusted) return { path: [...path, issuer] };
      else paths.set(issuer, [...path, issuer]);
    }
  }
  const last = [...paths.keys()].at(-1)!;
  const isNamesake = authorities.some((authority) => namesAsIssuer(last, authority));
  problem ??= about(
    last,
    `is from ${printable(last.issuer.text)}, and no authority in tls.ca signed it` +
      (isNamesake ? " (the one of that name has another key)" : ""),
  );
  return { problem };
}

/** Whether a chain, leaf first, can be trusted for `usage`. `hostname` is the name that was dialled. */
export async function judgeChain(
  [leaf, ...rest]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
  hostname?: string,
): Promise<Verdict> {
  const trusted = isAmong(leaf, authorities);
  const intermediates = rest.filter((certificate) => !isAmong(certificate, authorities));
  // Even one of version 1 that no path needs would turn Deno's own check off.
  const problem = leafProblem(leaf, usage, trusted) ??
    intermediates.map(versionProblem).find(Boolean);
  if (problem !== undefined) return { problem };
  if (trusted) return { path: [leaf] };
  return await findPath([leaf, ...intermediates], authorities, usage, hostname);
}

/** Why no peer would trust a chain for `usage`, whatever its authorities. */
export function inherentProblem(
  [leaf, ...rest]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
): string | undefined {
  return leafProblem(leaf, usage, isAmong(leaf, authorities)) ??
    rest.filter((certificate) => !namesAsIssuer(certificate, certificate))
      .map((certificate) => versionProblem(certificate) ?? flaw(certificate, usage)).find(Boolean);
}
