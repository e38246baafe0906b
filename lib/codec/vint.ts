// A vint is Cassandra's unsigned variable-length integer, of 1 to 9 bytes. The number of leading 1
// bits in the first byte is the number of bytes that follow. The remaining bits hold the value,
// most significant first. For example, 127 is `7F` and 128 is `80 80`.

/** The most bytes that a vint takes. */
export const MAX_VINT_SIZE = 9;

/** A signed 64-bit integer. It is a `bigint` only if a `number` could not hold it exactly. */
export type Int64 = number | bigint;

const TWO_32 = 2 ** 32;
/** The vint size of a 32-bit value, indexed by the value's count of leading zero bits. */
const SIZE_BY_LEADING_ZEROS = Uint8Array.from(
  { length: 33 },
  (_, zeros) => Math.ceil((32 - zeros) / 7) || 1,
);

/**
 * Whether `value` is a non-negative integer of at most 31 bits. Nearly all values are, so they get
 * short code paths that the JIT compiler can inline.
 */
function isSmall(value: Int64): value is number {
  return typeof value === "number" && (value & 0x7fffffff) === value;
}

/**
 * Returns the size in bytes of the vint for `value`. A negative value is sign-extended to 64 bits,
 * and so takes 9 bytes.
 */
export function vintSize(value: Int64): number {
  return isSmall(value) ? SIZE_BY_LEADING_ZEROS[Math.clz32(value)] : wideVintSize(value);
}

function wideVintSize(value: Int64): number {
  if (typeof value === "bigint") {
    return value < 0n ? 9 : Math.min(9, Math.ceil(value.toString(2).length / 7));
  }
  if (value < 0) return 9;

  return value < 2 ** 35 ? 5 : value < 2 ** 42 ? 6 : value < 2 ** 49 ? 7 : 8;
}

/** The size of the vint that starts with `firstByte`. */
export function vintSizeFromFirstByte(firstByte: number): number {
  return Math.clz32(~(firstByte << 24)) + 1;
}

/** Writes the shortest vint for `value` and returns the offset after it. */
export function writeVint(bytes: Uint8Array, offset: number, value: Int64): number {
  if (typeof value !== "number" || (value & 0x3fff) !== value) {
    return writeLongVint(bytes, offset, value);
  }
  if (value >= 0x80) bytes[offset++] = value >> 8 | 0x80;
  bytes[offset] = value;
  return offset + 1;
}

/** Writes a vint for a value that needs more than two bytes, or that is a `bigint`. */
function writeLongVint(bytes: Uint8Array, offset: number, value: Int64): number {
  if (!isSmall(value)) return writeWideVint(bytes, offset, value);
  const last = offset + SIZE_BY_LEADING_ZEROS[Math.clz32(value)] - 1;
  for (let i = last; i > offset; i--, value >>= 8) bytes[i] = value;
  bytes[offset] = value | 0xff00 >> (last - offset);
  return last + 1;
}

/** Writes a vint for any 64-bit value, which it handles as two 32-bit halves. */
function writeWideVint(bytes: Uint8Array, offset: number, value: Int64): number {
  const size = vintSize(value);
  let low: number;
  let high: number;
  if (typeof value === "bigint") {
    low = Number(BigInt.asIntN(32, value));
    high = Number(BigInt.asIntN(32, value >> 32n));
  } else {
    low = value | 0;
    high = low === value ? low >> 31 : Math.floor(value / TWO_32) | 0;
  }
  for (let i = offset + size - 1; i > offset; i--) {
    bytes[i] = low;
    low = low >>> 8 | high << 24;
    high >>>= 8;
  }
  bytes[offset] = low | 0xff00 >> (size - 1);
  return offset + size;
}

/** Reads the vint of `size` bytes at `offset`. */
export function readVint(bytes: Uint8Array, offset: number, size: number): Int64 {
  let low = bytes[offset] & 0xff >> size;
  let high = 0;
  for (let i = 1; i < size; i++) {
    high = high << 8 | low >>> 24;
    low = low << 8 | bytes[offset + i];
  }
  if (high === low >> 31) return low;
  const value = high * TWO_32 + (low >>> 0);
  return Number.isSafeInteger(value) ? value : BigInt(high) << 32n | BigInt(low >>> 0);
}
