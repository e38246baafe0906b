// Our own check of a chain, made as well as the runtime's. Deno trusts a version 1 certificate on
// its issuer's name alone, Bun accepts SHA-1, and no runtime says what was wrong.

import { sameBytes } from "../../base/bytes.ts";
import { printable } from "../../base/text.ts";
import type { Certificate, Usage } from "./certificate.ts";
import { isSignedBy } from "./signature.ts";

/** The most certificates that a peer may show. It bounds the work that a stranger can cause. */
export const MAX_CHAIN_LENGTH = 10;

const MIN_RSA_BITS = 2048;

function about({ name }: Certificate, problem: string): string {
  return `the certificate for ${name} ${problem}`;
}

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

/** What is wrong with a leaf or an intermediate, whoever signed it. */
function flaw(certificate: Certificate, usage: Usage, trusted = false): string | undefined {
  const { weakHash, usages, x509: { publicKey } } = certificate;
  const bits = publicKey.asymmetricKeyDetails?.modulusLength ?? Infinity;
  // Nothing rests on the signature of a certificate that is itself in `ca`.
  if (weakHash !== undefined && !trusted) {
    return about(certificate, `is signed with ${weakHash}, which is broken; use SHA-256`);
  }
  if (bits < MIN_RSA_BITS) {
    return about(certificate, `has an RSA key of ${bits} bits; use ${MIN_RSA_BITS} or more`);
  }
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
  return versionProblem(leaf) ?? flaw(leaf, usage, trusted) ??
    (leaf.isAuthority && !trusted
      ? about(leaf, "is an authority's (CA:TRUE); issue a node's with basicConstraints=CA:FALSE")
      : undefined);
}

/** Why `issuer` may not vouch for a leaf through `below` other authorities. */
function issuerProblem(issuer: Certificate, below: number, trusted: boolean): string | undefined {
  // Roots older than version 3 cannot say what they are.
  if (!(issuer.isAuthority ?? trusted) || !issuer.maySign) {
    return about(issuer, "signed another, but is not an authority's (CA:TRUE, keyCertSign)");
  }
  if (below > issuer.pathLength) {
    return about(issuer, `allows ${issuer.pathLength} authorities below it, and has ${below}`);
  }
  return dateProblem(issuer);
}

/** Why no path of sound signatures leads from the leaf to an authority, if none does. */
async function pathProblem(
  [leaf, ...intermediates]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
): Promise<string | undefined> {
  let problem: string | undefined;
  // Breadth first, so that each certificate is reached once, and by its shortest path.
  const reached = new Map([[leaf, 0]]);
  for (const [certificate, below] of reached) {
    for (const issuer of [...authorities, ...intermediates]) {
      if (reached.has(issuer) || !await isSignedBy(certificate, issuer)) continue;
      const trusted = authorities.includes(issuer);
      const found = issuerProblem(issuer, below, trusted) ??
        (trusted ? undefined : flaw(issuer, usage));
      if (found !== undefined) problem ??= found;
      else if (trusted) return undefined;
      else reached.set(issuer, below + 1);
    }
  }
  const last = [...reached.keys()].at(-1)!;
  const issuer = printable((last.x509.issuer ?? "").replaceAll("\n", ", "));
  const isNamesake = authorities.some(({ x509 }) => x509.subject === last.x509.issuer);
  return problem ?? about(
    last,
    `is from ${issuer}, and no authority in tls.ca signed it` +
      (isNamesake ? " (the one of that name has another key)" : ""),
  );
}

/** Why a chain, leaf first, cannot be trusted for `usage`, or `undefined` if it can. */
export async function chainProblem(
  [leaf, ...rest]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
): Promise<string | undefined> {
  const trusted = isAmong(leaf, authorities);
  const intermediates = rest.filter((certificate) => !isAmong(certificate, authorities));
  // Even one that no path needs would turn Deno's own check off.
  return leafProblem(leaf, usage, trusted) ?? intermediates.map(versionProblem).find(Boolean) ??
    (trusted ? undefined : await pathProblem([leaf, ...intermediates], authorities, usage));
}

/** Why no peer would trust a chain for `usage`, whatever its authorities. */
export function inherentProblem(
  [leaf, ...rest]: readonly Certificate[],
  authorities: readonly Certificate[],
  usage: Usage,
): string | undefined {
  return leafProblem(leaf, usage, isAmong(leaf, authorities)) ??
    rest.filter(({ x509 }) => x509.subject !== x509.issuer)
      .map((certificate) => versionProblem(certificate) ?? flaw(certificate, usage)).find(Boolean);
}
