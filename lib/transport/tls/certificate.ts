// Parses the fields of an X.509 certificate that chain validation needs. They are read from the DER
// bytes, because `X509Certificate` omits some of them and reports others differently on each
// runtime.

import { X509Certificate } from "node:crypto";
import { toHex } from "../../base/hex.ts";
import { printable } from "../../base/text.ts";
import { dotted, type Element, elements, integerOf, members } from "./der.ts";
import {
  type DistinguishedName,
  type GeneralName,
  type NameConstraints,
  parseConstraints,
  parseGeneralName,
  parseName,
} from "./names.ts";

/**
 * The role in which a certificate is presented: `serverAuth` to accept, or `clientAuth` to dial.
 */
export type Usage = "serverAuth" | "clientAuth";

/** A parsed certificate. */
export interface Certificate {
  readonly x509: X509Certificate;
  /** The certificate's subject as printable text, for error messages. */
  readonly name: string;
  readonly version: number;
  readonly subject: DistinguishedName;
  readonly issuer: DistinguishedName;
  readonly alternativeNames: readonly GeneralName[];
  readonly signature: Signature;
  /** The type of the public key, such as "RSA" or "P-256". An unknown type is given as its OID. */
  readonly keyType: string;
  /** The size in bits of an RSA key, or `undefined` for other types. */
  readonly keyBits: number | undefined;
  /** This certificate's subject key identifier and serial number. */
  readonly ids: Ids;
  /** The key identifier and serial number that this certificate expects its issuer to have. */
  readonly issuerIds: Ids;
  /** The CA flag of `basicConstraints`, or `undefined` if the certificate has no such extension. */
  readonly isAuthority: boolean | undefined;
  /** How many intermediate authorities may lie between this certificate and a leaf. */
  readonly pathLength: number;
  readonly constraints: NameConstraints | undefined;
  /**
   * What the `keyUsage` extension allows the key to sign, or `undefined` without that extension.
   */
  readonly signs: { readonly data: boolean; readonly certificates: boolean } | undefined;
  /**
   * The roles that the `extendedKeyUsage` extension allows. Without that extension, both roles are
   * allowed.
   */
  readonly usages: readonly Usage[];
  /**
   * The roles that the obsolete `nsCertType` extension allows. Without that extension, both roles
   * are allowed.
   */
  readonly netscapeUsages: readonly Usage[];
  /** Whether this is a proxy certificate (RFC 3820), which is never trusted. */
  readonly isProxy: boolean;
  /**
   * The critical extensions. Those that {@link isKnownExtension} accepts are listed by name, and
   * the others by OID.
   */
  readonly critical: readonly string[];
}

/** How a certificate was signed. */
export interface Signature {
  /** The object identifier (OID) of the signature algorithm. */
  readonly algorithm: string;
  /** The hash, such as "SHA-256". It is `undefined` for EdDSA and for an unknown algorithm. */
  readonly hash: string | undefined;
  /** The length of the salt in bytes for an RSA-PSS signature, and otherwise `undefined`. */
  readonly saltBytes: number | undefined;
}

/** A key identifier and a serial number, in hex. Either may be absent. */
type Ids = readonly [key: string | undefined, serial: string | undefined];

const Tag = {
  BOOLEAN: 1,
  INTEGER: 2,
  VERSION: 0xa0,
  EXTENSIONS: 0xa3,
  ISSUER_KEY: 0x80,
  ISSUER_SERIAL: 0x82,
  PSS_HASH: 0xa0,
  PSS_SALT: 0xa2,
} as const;

/** The extensions that OpenSSL allows to be marked as critical, by OID. */
const EXTENSIONS: Readonly<Record<string, string>> = {
  "2.5.29.15": "keyUsage",
  "2.5.29.17": "subjectAltName",
  "2.5.29.19": "basicConstraints",
  "2.5.29.30": "nameConstraints",
  "2.5.29.31": "crlDistributionPoints",
  "2.5.29.32": "certificatePolicies",
  "2.5.29.33": "policyMappings",
  "2.5.29.36": "policyConstraints",
  "2.5.29.37": "extendedKeyUsage",
  "2.5.29.54": "inhibitAnyPolicy",
  "1.3.6.1.5.5.7.1.14": "proxyCertInfo",
  "1.3.6.1.5.5.7.48.1.5": "noCheck",
  "2.16.840.1.113730.1.1": "nsCertType",
};
const SUBJECT_KEY_IDENTIFIER = "2.5.29.14";
const AUTHORITY_KEY_IDENTIFIER = "2.5.29.35";

const USAGES = ["serverAuth", "clientAuth"] as const;
const PURPOSES = { serverAuth: "1.3.6.1.5.5.7.3.1", clientAuth: "1.3.6.1.5.5.7.3.2" } as const;
const NETSCAPE_BITS = { serverAuth: 0x40, clientAuth: 0x80 } as const;
const DIGITAL_SIGNATURE = 0x80;
const KEY_CERT_SIGN = 0x04;

const RSA_PSS = "1.2.840.113549.1.1.10";
const ELLIPTIC_CURVE = "1.2.840.10045.2.1";
const KEY_TYPES: Readonly<Record<string, string>> = {
  "1.2.840.113549.1.1.1": "RSA",
  [RSA_PSS]: "RSA-PSS",
  "1.3.132.0.33": "P-224",
  "1.2.840.10045.3.1.7": "P-256",
  "1.3.132.0.34": "P-384",
  "1.3.132.0.35": "P-521",
  "1.3.132.0.10": "secp256k1",
  "1.3.101.112": "Ed25519",
  "1.3.101.113": "Ed448",
};

/** For each hash, the OIDs that stand for it or for a signature algorithm that uses it. */
const HASHES: Readonly<Record<string, readonly string[]>> = {
  "MD5": ["1.2.840.113549.1.1.4"],
  "SHA-1": ["1.2.840.113549.1.1.5", "1.3.14.3.2.29", "1.2.840.10045.4.1", "1.2.840.10040.4.3"],
  "SHA-224": ["2.16.840.1.101.3.4.2.4", "1.2.840.113549.1.1.14", "1.2.840.10045.4.3.1"],
  "SHA-256": ["2.16.840.1.101.3.4.2.1", "1.2.840.113549.1.1.11", "1.2.840.10045.4.3.2"],
  "SHA-384": ["2.16.840.1.101.3.4.2.2", "1.2.840.113549.1.1.12", "1.2.840.10045.4.3.3"],
  "SHA-512": ["2.16.840.1.101.3.4.2.3", "1.2.840.113549.1.1.13", "1.2.840.10045.4.3.4"],
};

function hashOf(id: string): string | undefined {
  return Object.keys(HASHES).find((hash) => HASHES[hash].includes(id));
}

function find(list: readonly Element[], wanted: number): Uint8Array | undefined {
  return list.find(({ tag }) => tag === wanted)?.body;
}

function parseSignature({ body }: Element): Signature {
  const [id, parameters] = elements(body);
  const algorithm = dotted(id.body);
  if (algorithm !== RSA_PSS) return { algorithm, hash: hashOf(algorithm), saltBytes: undefined };
  // RSA-PSS defaults to SHA-1 and a salt of 20 bytes, unless its parameters say otherwise.
  const [hash, salt] = [Tag.PSS_HASH, Tag.PSS_SALT].map((tag) =>
    find(elements(parameters.body), tag)
  );
  return {
    algorithm,
    hash: hash && hashOf(dotted(members(hash)[0].body)) || "SHA-1",
    saltBytes: salt ? integerOf(elements(salt)[0].body) : 20,
  };
}

function parseKey({ body }: Element): Pick<Certificate, "keyType" | "keyBits"> {
  const [algorithm, bits] = elements(body);
  const [id, parameters] = elements(algorithm.body);
  const type = dotted((dotted(id.body) === ELLIPTIC_CURVE ? parameters : id).body);
  const keyType = KEY_TYPES[type] ?? type;
  if (!keyType.startsWith("RSA")) return { keyType, keyBits: undefined };
  const modulus = members(bits.body.subarray(1))[0].body;
  return { keyType, keyBits: 8 * modulus.length + 24 - Math.clz32(modulus[0]) };
}

/** Whether an item of {@link Certificate.critical} is one that OpenSSL knows. */
export function isKnownExtension(name: string): boolean {
  return Object.values(EXTENSIONS).includes(name);
}

/** Whether `certificate` names `issuer` as its issuer. This does not check the signature. */
export function namesAsIssuer(certificate: Certificate, issuer: Certificate): boolean {
  return certificate.issuer.canonical === issuer.subject.canonical;
}

/**
 * Builds the part of an error message that says "the certificate for NAME", followed by `problem`.
 */
export function about({ name }: Certificate, problem: string): string {
  return `the certificate for ${name} ${problem}`;
}

/** Parses a certificate from PEM text or DER bytes. Throws if it is malformed. */
export function parseCertificate(source: string | Uint8Array): Certificate {
  const x509 = new X509Certificate(source);
  const [signed, algorithm] = members(x509.raw);
  const fields = elements(signed.body);
  const version = find(fields, Tag.VERSION);
  const [serial, , issuer, , subjectField, key] = fields.slice(version ? 1 : 0);
  const subject = parseName(subjectField);

  const list = find(fields, Tag.EXTENSIONS);
  const values = new Map<string, Uint8Array>();
  const critical: string[] = [];
  for (const parts of (list ? members(list) : []).map(({ body }) => elements(body))) {
    const id = dotted(parts[0].body);
    const name = EXTENSIONS[id] ?? id;
    if (values.has(name) && id in EXTENSIONS) throw new Error(`it has ${name} twice`);
    values.set(name, parts.at(-1)!.body);
    if (find(parts, Tag.BOOLEAN)?.[0]) critical.push(name);
  }
  // An extension's value is parsed only when it is needed, because an unknown extension may hold
  // bytes that are not valid DER.
  const value = (name: string): Uint8Array | undefined =>
    values.has(name) ? elements(values.get(name)!)[0].body : undefined;
  const items = (name: string): Element[] | undefined => value(name) && elements(value(name)!);
  const flags = (name: string): number | undefined => value(name) && (value(name)![1] ?? 0);
  const hex = (bytes: Uint8Array | undefined): string | undefined => bytes && toHex(bytes);

  const [basic, constraints] = [items("basicConstraints"), items("nameConstraints")];
  const pathLength = basic && find(basic, Tag.INTEGER);
  const keyUsage = flags("keyUsage");
  const purposes = items("extendedKeyUsage")?.map(({ body }) => dotted(body));
  const issuerIds = items(AUTHORITY_KEY_IDENTIFIER) ?? [];
  return {
    x509,
    name: printable(subject.text || x509.subjectAltName || "no name"),
    version: version ? 1 + integerOf(elements(version)[0].body) : 1,
    subject,
    issuer: parseName(issuer),
    alternativeNames: items("subjectAltName")?.map(parseGeneralName) ?? [],
    signature: parseSignature(algorithm),
    ...parseKey(key),
    ids: [hex(value(SUBJECT_KEY_IDENTIFIER)), hex(serial.body)],
    issuerIds: [hex(find(issuerIds, Tag.ISSUER_KEY)), hex(find(issuerIds, Tag.ISSUER_SERIAL))],
    isAuthority: basic && Boolean(find(basic, Tag.BOOLEAN)?.[0]),
    pathLength: pathLength ? integerOf(pathLength) : Infinity,
    constraints: constraints && parseConstraints(constraints),
    signs: keyUsage === undefined ? undefined : {
      data: (keyUsage & DIGITAL_SIGNATURE) !== 0,
      certificates: (keyUsage & KEY_CERT_SIGN) !== 0,
    },
    usages: USAGES.filter((usage) => purposes?.includes(PURPOSES[usage]) ?? true),
    netscapeUsages: USAGES.filter((usage) => (flags("nsCertType") ?? 0xff) & NETSCAPE_BITS[usage]),
    isProxy: values.has("proxyCertInfo"),
    critical,
  };
}
