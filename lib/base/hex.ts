// Node 22 has neither `Uint8Array.prototype.toHex` nor `Uint8Array.fromHex`.

import { Buffer } from "node:buffer";

/** Two lower-case digits for each byte. */
export function toHex(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("hex");
}

/** The bytes that `digits` spell. It stops at the first character that is not a digit. */
export function fromHex(digits: string): Uint8Array {
  return new Uint8Array(Buffer.from(digits, "hex"));
}
