// Reads PEM leniently, as it comes from files and secret stores: with surrounding text, any line
// endings, escaped newlines, or in UTF-16. The input may hold a private key, so no error message
// includes any part of it.

import { Buffer } from "node:buffer";
import { types } from "node:util";
import { isBytes } from "../../base/bytes.ts";

/** PEM, as text or as the bytes of a file. */
export type Pem = string | Uint8Array | ArrayBuffer;

const PEM_BLOCK = /-----BEGIN ([A-Z0-9 ]+)-----([^]*?)-----END \1-----/g;

/** The headers with which OpenSSL's traditional key format marks an encrypted key. */
const ENCRYPTION_HEADERS = /Proc-Type:\s*4,ENCRYPTED\s*DEK-Info:\s*([\w-]+,[0-9A-F]+)/i;

function textOf(name: string, value: unknown): string {
  if (typeof value === "string") return value;
  if (!(isBytes(value) || types.isArrayBuffer(value))) {
    const kind = types.isPromise(value) ? "a promise; await it" : `of type ${typeof value}`;
    throw new TypeError(`${name} must be PEM text or bytes, but it is ${kind}`);
  }
  // PEM is ASCII, so removing the zero bytes converts UTF-16 of either byte order to plain text.
  return Buffer.from(new Uint8Array(value).filter((byte) => byte !== 0)).toString("latin1");
}

/** Guesses why `text` has no usable PEM block, and returns advice for the error message. */
function advice(text: string): string {
  const bare = text.replace(/^(\ufeff|\xef\xbb\xbf|\xff\xfe|\xfe\xff)+|\\[rn]|[\s"']/g, "");
  if (bare === "") return "it is empty, so check that the file or the secret was written";
  if (text[0] === "0" && /\p{Cc}/u.test(text.slice(1, 8))) {
    return 'it looks like DER or PKCS#12, so convert it to PEM, as with "openssl x509 -inform der"';
  }
  if (text.includes("\0")) return "it looks like UTF-16 or DER, so save it as UTF-8 PEM";
  if (text.includes("-----BEGIN") || text.includes("-----END")) {
    return "check that the right file was read, whole";
  }
  if (/^[\w+/=-]{40,}$/.test(bare)) {
    const decoded = Buffer.from(bare, "base64");
    if (decoded.includes("-----BEGIN")) {
      return "it is PEM wrapped in base64, as in a Kubernetes secret, so decode it first";
    }
    if (decoded[0] === 0x30) return "it is base64 that lacks its BEGIN and END lines";
  }
  return /\n./.test(text.trim())
    ? "check that the right file was read, whole"
    : "pass the file's text, not its path";
}

/**
 * Returns the PEM blocks in `value` whose label ends in `kind`, such as "PRIVATE KEY", each
 * rewritten in standard form. Throws if there are none. `name` identifies the option in that error.
 */
export function pemBlocks(name: string, value: unknown, kind: string): string[] {
  const text = textOf(name, value);
  const blocks = [...text.matchAll(PEM_BLOCK)].filter(([, label]) => label.endsWith(kind));
  if (blocks.length === 0) throw new TypeError(`${name} holds no ${kind} block; ${advice(text)}`);
  return blocks.map(([, label, escaped]) => {
    const body = escaped.replace(/\\[rn]/g, "\n");
    const cipher = ENCRYPTION_HEADERS.exec(body)?.[1];
    const headers = cipher === undefined ? "" : `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${cipher}\n\n`;
    const lines = body.replace(ENCRYPTION_HEADERS, "").replace(/\s/g, "")
      .replace(/.{1,64}/g, "$&\n");
    return `-----BEGIN ${label}-----\n${headers}${lines}-----END ${label}-----\n`;
  });
}

/** Whether a block from {@link pemBlocks} is an encrypted key. */
export function isEncrypted(block: string): boolean {
  return /^-----BEGIN ENCRYPTED |^Proc-Type:/m.test(block);
}
