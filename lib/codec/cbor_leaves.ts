// Dates, typed arrays and half floats, which cbor-x converts. It is given only single items that
// have been checked, since its decoder obeys tags that no option turns off.

import { Buffer } from "node:buffer";
// This build has neither `eval` nor the native addon.
import { Encoder } from "cbor-x/index-no-eval";

/** The size of an element, by the tag of each little-endian typed array (RFC 8746). */
export const ELEMENT_BYTES: ReadonlyMap<number, number> = new Map(
  [[68, 1], [69, 2], [70, 4], [71, 8], [72, 1], [77, 2], [78, 4], [79, 8], [85, 4], [86, 8]],
);

const TYPED_ARRAY = /^\[object (Uint8Clamped|(Big)?(Int|Uint)\d+|Float(32|64))Array\]$/;
const BUFFER_BYTES = 8192;
/** `useBuffer` is in its manual, but not in its types. */
type Converter = Encoder & { useBuffer(buffer: Uint8Array): void };
const converter = new Encoder({ useRecords: false, copyBuffers: true }) as Converter;

/** Whether {@link encodeLeaf} takes an object of this `Object.prototype.toString`. */
export function isLeaf(kind: string): boolean {
  return kind === "[object Date]" || TYPED_ARRAY.test(kind);
}

/** The CBOR of a date or a typed array. */
export function encodeLeaf(value: object): Uint8Array {
  const encoded: Uint8Array = converter.encode(value);
  // It would keep its largest buffer for good.
  if (encoded.buffer.byteLength > 8 * BUFFER_BYTES) converter.useBuffer(Buffer.alloc(BUFFER_BYTES));
  return encoded;
}

/** The value of one checked item. It shares no memory with `item`. */
export function decodeLeaf(item: Uint8Array): unknown {
  return converter.decode(item);
}
