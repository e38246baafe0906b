// The names in a certificate, and the constraints that an authority puts on those below it.

import { Buffer } from "node:buffer";
import { dotted, type Element, elements } from "./der.ts";

/** A subject or an issuer. */
export interface DistinguishedName {
  readonly der: Uint8Array;
  /** The same for two names that differ only in case, spaces or the types of their strings. */
  readonly canonical: string;
  /** For errors. */
  readonly text: string;
  readonly commonNames: readonly string[];
  readonly emails: readonly string[];
}

/** The kinds of alternative name, by the low bits of their tags. */
export const NameKind = { EMAIL: 1, DNS: 2, DIRECTORY: 4, URI: 6, IP: 7 } as const;

/** An alternative name, or the base of a constraint. */
export interface GeneralName {
  readonly kind: number;
  readonly text: string;
}

/** The names that an authority may vouch for. */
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

/** Reads a subject or an issuer. The runtimes' own texts of them differ. */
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

/** Reads an alternative name. */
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

/** A base that begins with a dot covers only what lies below it. */
function covers(base: string, name: string, kind: number): boolean {
  if (base.startsWith(".")) return name.endsWith(base);
  if (kind === NameKind.EMAIL) return name === base || name.endsWith(`@${base.replace(/^@/, "")}`);
  return base === "" || name === base || name.endsWith(`.${base}`);
}

/** Whether the constraints forbid a host name or an email address. Other kinds are the runtime's. */
export function forbids({ permitted, excluded }: NameConstraints, name: GeneralName): boolean {
  const { kind, text } = name;
  if (kind !== NameKind.DNS && kind !== NameKind.EMAIL) return false;
  const verdicts = (bases: readonly GeneralName[]): boolean[] =>
    bases.filter((base) => base.kind === kind)
      .map((base) => covers(base.text.toLowerCase(), text.toLowerCase(), kind));
  const allowed = verdicts(permitted);
  return allowed.length > 0 && !allowed.includes(true) || verdicts(excluded).includes(true);
}
