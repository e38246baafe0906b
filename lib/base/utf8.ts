// Encodes and decodes UTF-8 in a range of a byte array. `TextDecoder` and `TextEncoder` need a
// subarray for the range, and creating it costs as much as converting a small payload. `Buffer` has
// undocumented methods that take offsets instead, so those are used where they exist.

import { Buffer } from "node:buffer";
import { RUNTIME, RUNTIME_VERSION } from "./runtime.ts";

interface Utf8Methods {
  utf8Slice?(this: Uint8Array, start: number, end: number): string;
  utf8Write?(this: Uint8Array, text: string, offset: number, length: number): number;
}

/** In Node 22.7, `utf8Write` writes Latin-1 instead of UTF-8 once its caller has been optimised. */
const HAS_BROKEN_WRITE = RUNTIME === "node" && RUNTIME_VERSION.startsWith("22.7.");

const { utf8Slice, utf8Write }: Utf8Methods = HAS_BROKEN_WRITE
  ? {}
  : Buffer.prototype as Utf8Methods;
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
const encoder = new TextEncoder();

/** The most UTF-8 bytes that one UTF-16 code unit can need. */
export const MAX_BYTES_PER_UNIT = 3;

/**
 * Decodes the bytes from `start` up to `end`. Malformed bytes become U+FFFD, and a byte order mark
 * is kept.
 */
export function decodeUtf8(bytes: Uint8Array, start: number, end: number): string {
  return utf8Slice?.call(bytes, start, end) ?? decoder.decode(bytes.subarray(start, end));
}

/**
 * Encodes `text` at `offset`, and returns the number of bytes written. The caller must leave room
 * for `MAX_BYTES_PER_UNIT * text.length` bytes.
 */
export function encodeUtf8(text: string, bytes: Uint8Array, offset: number): number {
  return utf8Write?.call(bytes, text, offset, MAX_BYTES_PER_UNIT * text.length) ??
    encoder.encodeInto(text, bytes.subarray(offset)).written;
}
