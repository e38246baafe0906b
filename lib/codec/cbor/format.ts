// The CBOR constants (RFC 8949) and the safety limits that the reader and the writer share.

/**
 * CBOR's major types. An item's major type, from 0 to 7, is the top three bits of its first byte.
 * The values here are already shifted into those bits, so type 1 is 0x20. They can be compared with
 * `firstByte & 0xe0`, and combined with the low five bits by `|`.
 */
export const Major = {
  UNSIGNED: 0x00,
  NEGATIVE: 0x20,
  BYTES: 0x40,
  TEXT: 0x60,
  ARRAY: 0x80,
  MAP: 0xa0,
  TAG: 0xc0,
  SIMPLE: 0xe0,
} as const;

/** The first byte of each item of major type 7: simple values, floats and the "break" marker. */
export const Simple = {
  FALSE: 0xf4,
  TRUE: 0xf5,
  NULL: 0xf6,
  UNDEFINED: 0xf7,
  FLOAT16: 0xf9,
  FLOAT32: 0xfa,
  FLOAT64: 0xfb,
  BREAK: 0xff,
} as const;

/** The numbers of the supported CBOR tags, from IANA's registry. */
export const Tag = {
  DATE_TEXT: 0,
  DATE: 1,
  BIGNUM: 2,
  NEGATIVE_BIGNUM: 3,
  AS_BASE64URL: 21,
  AS_BASE64: 22,
  AS_HEX: 23,
  EMBEDDED: 24,
  URI: 32,
  UUID: 37,
  SET: 258,
  MAP: 259,
  SELF_DESCRIBED: 55799,
} as const;

/** The little-endian typed arrays of RFC 8746, by their tags. */
export const TYPED_ARRAYS: ReadonlyMap<number, TypedArrayClass> = new Map<number, TypedArrayClass>([
  [64, Uint8Array],
  [68, Uint8ClampedArray],
  [69, Uint16Array],
  [70, Uint32Array],
  [71, BigUint64Array],
  [72, Int8Array],
  [77, Int16Array],
  [78, Int32Array],
  [79, BigInt64Array],
  [85, Float32Array],
  [86, Float64Array],
]);

interface TypedArrayClass {
  new (buffer: ArrayBuffer): ArrayBufferView;
  readonly name: string;
  readonly BYTES_PER_ELEMENT: number;
}

const BIG_ENDIAN = new Uint8Array(Uint16Array.of(1).buffer)[0] === 0;

/**
 * Converts a typed array's elements, in place, between this machine's byte order and the
 * little-endian order on the wire. It does nothing on a little-endian machine.
 */
export function swapBytesIfBigEndian(bytes: Uint8Array, elementBytes: number): void {
  if (!BIG_ENDIAN) return;
  for (let at = 0; at < bytes.length; at += elementBytes) {
    bytes.subarray(at, at + elementBytes).reverse();
  }
}

/** The deepest allowed nesting. It prevents a stack overflow, and catches circular values. */
const MAX_DEPTH = 512;
/**
 * The most entries in all the collections of one value together. One byte of CBOR can decode to an
 * object that takes about a hundred bytes of heap, so limiting the payload's size is not enough.
 */
const MAX_ENTRIES = 2 ** 22;

/** Throws a `TypeError` for an invalid value. `what` completes "The CBOR value has ...". */
export function refuse(what: string): never {
  throw new TypeError(`The CBOR value has ${what}`);
}

/**
 * Throws if a value is nested too deeply or has too many entries. `entries` is the running total
 * over all of the value's collections.
 */
export function checkLimits(depth: number, entries: number): void {
  if (depth > MAX_DEPTH) {
    throw new RangeError(`The CBOR value is circular, or nests more than ${MAX_DEPTH} deep`);
  }
  if (entries > MAX_ENTRIES) {
    throw new RangeError(`The CBOR value has more than ${MAX_ENTRIES} entries`);
  }
}

/** Throws if `key` is `__proto__`. Assigning that key would replace an object's prototype. */
export function checkKey(key: string): void {
  if (key === "__proto__") refuse('the key "__proto__"');
}
