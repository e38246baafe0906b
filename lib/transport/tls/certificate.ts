// The fields of a certificate that `X509Certificate` does not give on every runtime.

import { X509Certificate } from "node:crypto";
import { toHex } from "../../base/hex.ts";
import { printable } from "../../base/text.ts";
import { type Element, elements, integerOf, members } from "./der.ts";

/** What a certificate is shown for: to accept connections, or to dial them. */
export type Usage = "serverAuth" | "clientAuth";

/** A parsed certificate. */
export interface Certificate {
  readonly x509: X509Certificate;
  /** Its subject, for errors. */
  readonly name: string;
  readonly version: number;
  /** The broken hash that it was signed with, if it was. */
  readonly weakHash: string | undefined;
  /** Whether it is an authority's, or `undefined` if it does not say. */
  readonly isAuthority: boolean | undefined;
  /** How many authorities may come below it. */
  readonly pathLength: number;
  /** Whether its key usage lets it sign certificates. */
  readonly maySign: boolean;
  /** What its extended key usage allows. */
  readonly usages: readonly Usage[];
}

const Tag = { BOOLEAN: 1, INTEGER: 2, VERSION: 0xa0, EXTENSIONS: 0xa3 } as const;

// Object identifiers, as the hex of their DER.
const BASIC_CONSTRAINTS = "551d13";
const KEY_USAGE = "551d0f";
const EXTENDED_KEY_USAGE = "551d25";
const USAGES: Readonly<Record<Usage, string>> = {
  serverAuth: "2b06010505070301",
  clientAuth: "2b06010505070302",
};
/** The algorithm of RSA signatures with PSS padding. */
export const RSA_PSS = "2a864886f70d01010a";
const SHA_2_FAMILY = "6086480165030402";
const WEAK_SIGNATURES: Readonly<Record<string, string>> = {
  "2a864886f70d010104": "MD5",
  "2a864886f70d010105": "SHA-1",
  "2b0e03021d": "SHA-1",
  "2a8648ce3d0401": "SHA-1",
  "2a8648ce380403": "SHA-1",
};

const KEY_CERT_SIGN = 0x04;

function weakHashOf(algorithm: Element): string | undefined {
  const id = toHex(elements(algorithm.body)[0].body);
  // PSS names its hash in its parameters, and means SHA-1 if it names none.
  if (id === RSA_PSS && !toHex(algorithm.body).includes(SHA_2_FAMILY)) return "SHA-1";
  return WEAK_SIGNATURES[id];
}

/** Parses PEM or DER, and throws if it is malformed. */
export function parseCertificate(source: string | Uint8Array): Certificate {
  const x509 = new X509Certificate(source);
  const [signed, algorithm] = members(x509.raw);
  const fields = elements(signed.body);
  const list = fields.find(({ tag }) => tag === Tag.EXTENSIONS);
  const extensions = (list ? members(list.body) : []).map(({ body }) => elements(body));
  const extension = (id: string): Uint8Array | undefined =>
    extensions.find((parts) => toHex(parts[0].body) === id)?.at(-1)?.body;

  const [basic, keyUsage, extended] = [BASIC_CONSTRAINTS, KEY_USAGE, EXTENDED_KEY_USAGE]
    .map(extension);
  const constraints = basic && members(basic);
  const pathLength = constraints?.find(({ tag }) => tag === Tag.INTEGER);
  const purposes = extended && members(extended).map(({ body }) => toHex(body));
  return {
    x509,
    name: printable((x509.subject || x509.subjectAltName || "no name").replaceAll("\n", ", ")),
    version: fields[0].tag === Tag.VERSION ? 1 + integerOf(elements(fields[0].body)[0].body) : 1,
    weakHash: weakHashOf(algorithm),
    isAuthority: constraints?.some(({ tag, body }) => tag === Tag.BOOLEAN && body[0] !== 0),
    pathLength: pathLength ? integerOf(pathLength.body) : Infinity,
    maySign: !keyUsage || (elements(keyUsage)[0].body[1] & KEY_CERT_SIGN) !== 0,
    usages: (["serverAuth", "clientAuth"] as const)
      .filter((usage) => purposes?.includes(USAGES[usage]) ?? true),
  };
}
