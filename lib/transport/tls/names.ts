// Parses the names in a certificate, and checks name constraints. Name constraints are the limits
// that an authority's certificate puts on the names in all the certificates below it (RFC 5280,
// 4.2.1.10).

import { Buffer } from "node:buffer";
import { dotted, type Element, elements } from "./der.ts";

/** The name of a certificate's subject or issuer. */
export interface DistinguishedName {
  readonly der: Uint8Array;
  /** A normalized form for comparing names. It ignores case, extra spaces and string encodings. */
  readonly canonical: string;
  /** The name as text, such as "CN=node1, O=Example", for error messages. */
  readonly text: string;
  readonly commonNames: readonly string[];
  readonly emails: readonly string[];
}

/** The kinds of subject alternative name. Each value is the low five bits of the name's DER tag. */
export const NameKind = { EMAIL: 1, DNS: 2, DIRECTORY: 4, URI: 6, IP: 7 } as const;

/**
 * A subject alternative name, or the name (the "base") that a name constraint permits or excludes.
 */
export interface GeneralName {
  readonly kind: number;
  readonly text: string;
}

/** The names for which an authority may, and may not, issue certificates. */
export interface NameConstraints {
  readonly permitted: readonly GeneralName[];
  readonly excluded: readonly GeneralName[];
}

const Tag = { UTF8: 12, BMP: 30, PERMITTED: 0xa0, EXCLUDED: 0xa1 } as const;

const LABELS: Readonly<Record<string, string>> = {
  "2.5.4.3": "CN",
  "2.5.4.6": "C",
  "2.5.4.7": "L",
  "2.5.4.8": "ST",
  "2.5.4.10": "O",
  "2.5.4.11": "OU",
  "0.9.2342.19200300.100.1.25": "DC",
  "1.2.840.113549.1.9.1": "emailAddress",
};

function textOf({ tag, body }: Element): string {
  if (tag === Tag.BMP) return Buffer.from(body).swap16().toString("utf16le");
  return Buffer.from(body).toString(tag === Tag.UTF8 ? "utf8" : "latin1");
}

/**
 * Parses a subject or an issuer from DER. The text from `X509Certificate` is not used, because each
 * runtime formats it differently.
 */
export function parseName({ body, whole }: Element): DistinguishedName {
  const attributes = elements(body).flatMap((set) => elements(set.body)).map((attribute) => {
    const [id, value] = elements(attribute.body);
    return [LABELS[dotted(id.body)] ?? dotted(id.body), textOf(value)];
  });
  const values = (label: string): string[] =>
    attributes.filter(([other]) => other === label).map(([, value]) => value);
  return {
    der: whole,
    canonical: JSON.stringify(
      attributes.map(([label, value]) => [label, value.trim().replace(/\s+/g, " ").toLowerCase()]),
    ),
    text: attributes.map((attribute) => attribute.join("=")).join(", "),
    commonNames: values("CN"),
    emails: values("emailAddress"),
  };
}

/** Parses a subject alternative name, or the base of a name constraint. */
export function parseGeneralName(name: Element): GeneralName {
  return { kind: name.tag & 31, text: textOf(name) };
}

/** Reads the members of a `nameConstraints` extension. */
export function parseConstraints(lists: readonly Element[]): NameConstraints {
  const bases = (wanted: number): GeneralName[] =>
    lists.filter(({ tag }) => tag === wanted).flatMap(({ body }) => elements(body))
      .map(({ body }) => parseGeneralName(elements(body)[0]));
  return { permitted: bases(Tag.PERMITTED), excluded: bases(Tag.EXCLUDED) };
}

/**
 * Whether `name` falls under the constraint `base`. A base that begins with a dot matches only
 * subdomains, and not the domain itself.
 */
function matchesConstraint(base: string, name: string, kind: number): boolean {
  if (base.startsWith(".")) return name.endsWith(base);
  if (kind === NameKind.EMAIL) return name === base || name.endsWith(`@${base.replace(/^@/, "")}`);
  return base === "" || name === base || name.endsWith(`.${base}`);
}

/**
 * Whether the constraints forbid `name`. Only host names and email addresses are checked here.
 * Other kinds of name, such as IP addresses, are left to the runtime's own validation.
 */
export function forbids({ permitted, excluded }: NameConstraints, name: GeneralName): boolean {
  const { kind, text } = name;
  if (kind !== NameKind.DNS && kind !== NameKind.EMAIL) return false;
  const verdicts = (bases: readonly GeneralName[]): boolean[] =>
    bases.filter((base) => base.kind === kind)
      .map((base) => matchesConstraint(base.text.toLowerCase(), text.toLowerCase(), kind));
  const allowed = verdicts(permitted);
  return allowed.length > 0 && !allowed.includes(true) || verdicts(excluded).includes(true);
}
