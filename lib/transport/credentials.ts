import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { invalid } from "../base/check.ts";
import { messageOf, printable } from "../base/text.ts";

/** A node's certificate, its key, and the authorities that it trusts, each as PEM text. */
export interface TlsCredentials {
  /** This node's certificate, with any intermediate certificates. */
  readonly cert: string;
  /** Its private key, unencrypted: PKCS#1, SEC1 or PKCS#8. */
  readonly key: string;
  /** The certificates of the cluster's authorities. No others are trusted. */
  readonly ca: string;
}

const PEM_BLOCK = /-----BEGIN ([A-Z0-9 ]+)-----([^]*?)-----END \1-----/g;

/** The blocks whose label ends in `kind`, rewritten without the text and line ends around them. */
function pemBlocks(name: string, text: unknown, kind: string): string[] {
  if (typeof text !== "string") invalid(name, "PEM text", text);
  const blocks = [...text.matchAll(PEM_BLOCK)].filter(([, label]) => label.endsWith(kind));
  if (blocks.length === 0) {
    // The value may be a secret, so it is never shown.
    const hint = text.includes("\0")
      ? "it looks like UTF-16 or DER, so save it as UTF-8 PEM"
      : text.includes("-----")
      ? "check that the right file was read, whole"
      : "pass the file's text, not its path";
    throw new TypeError(`${name} holds no ${kind} block; ${hint}`);
  }
  return blocks.map(([whole, label, body]) => {
    if (/ENCRYPTED( PRIVATE|\s*DEK-Info)/.test(whole)) {
      throw new TypeError(`${name} is encrypted; decrypt it first, as with "openssl pkey"`);
    }
    const lines = body.replace(/\\[rn]|\s/g, "").replace(/.{1,64}/g, "$&\n");
    return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
  });
}

function parse<T>(name: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw new TypeError(`${name} is damaged: ${messageOf(cause)}`, { cause });
  }
}

function certificates(name: string, text: unknown): { pem: string; x509: X509Certificate }[] {
  return pemBlocks(name, text, "CERTIFICATE")
    .map((pem) => ({ pem, x509: parse(name, () => new X509Certificate(pem)) }));
}

/** What is wrong with a certificate's dates, if anything. */
function dateProblem({ subject, validFrom, validTo }: X509Certificate): string | undefined {
  const name = `the certificate for ${printable(subject ?? "")}`;
  if (Date.parse(validTo) < Date.now()) return `${name} expired on ${validTo}`;
  if (Date.parse(validFrom) > Date.now()) return `${name} is not valid before ${validFrom}`;
}

/** What is wrong with the dates of loaded credentials, which may expire while they are in use. */
export function ownDateProblem({ cert }: TlsCredentials): string | undefined {
  return dateProblem(new X509Certificate(cert));
}

/** Checks credentials, and returns them as plain PEM with this node's certificate first. */
export function loadCredentials(credentials: TlsCredentials): TlsCredentials {
  const chain = certificates("tls.cert", credentials.cert);
  const authorities = certificates("tls.ca", credentials.ca);
  const [keyPem] = pemBlocks("tls.key", credentials.key, "PRIVATE KEY");
  const key: KeyObject = parse("tls.key", () => createPrivateKey(keyPem));

  const leaf = chain.find(({ x509 }) => x509.checkPrivateKey(key));
  if (leaf === undefined) throw new TypeError("tls.key does not match any certificate in tls.cert");
  const problem = dateProblem(leaf.x509);
  if (problem !== undefined) throw new TypeError(`tls.cert cannot be used: ${problem}`);
  if (authorities.every(({ x509 }) => dateProblem(x509))) {
    throw new TypeError(`tls.ca cannot be used: ${dateProblem(authorities[0].x509)}`);
  }
  return {
    cert: [leaf, ...chain.filter((other) => other !== leaf)].map(({ pem }) => pem).join(""),
    key: key.export({ type: "pkcs8", format: "pem" }) as string,
    ca: authorities.map(({ pem }) => pem).join(""),
  };
}
