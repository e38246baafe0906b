// Hexadecimal conversion through `Buffer`, because Node 22 has neither `Uint8Array.prototype.toHex`
// nor `Uint8Array.fromHex`.

import { Buffer } from "node:buffer";

/** Encodes bytes as lower-case hexadecimal, with two digits for each byte. */
export function toHex(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("hex");
}

/** Decodes hexadecimal text. Decoding stops at the first character that is not a hex digit. */
export function fromHex(digits: string): Uint8Array {
  return new Uint8Array(Buffer.from(digits, "hex"));
}
