import { type Bytes, EMPTY, viewOf } from "../base/bytes.ts";
import { decodeUtf8 } from "../base/utf8.ts";
import type { Slab } from "./slab.ts";
import { MessagingVersion } from "./versions.ts";
import { type Int64, readVint, vintSizeFromFirstByte } from "./vint.ts";

const strictDecoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
/** `readName` caches only names that are shorter than this many bytes, which bounds its cache. */
const MAX_CACHED_NAME_BYTES = 32;
const EMPTY_VIEW = viewOf(EMPTY);

/** A read went past the end of the input. */
export class EndOfInputError extends RangeError {}

/**
 * The input from which a codec reads a payload. Each `read` method matches a `write` method of
 * `DataOutput`. Reading past the end throws. The service reuses the input, so a codec must not keep
 * a reference to it. The values that its methods return may be kept.
 */
export class DataInput {
  /** The buffer that is being read. */
  protected bytes: Uint8Array;
  /** A `DataView` of `bytes`, for reading numbers. */
  protected view: DataView;
  /** The offset in `bytes` of the next byte to read. */
  protected position = 0;
  /** The offset in `bytes` at which the input ends. */
  protected end: number;
  /** The version of the internode protocol that the bytes were written for. */
  readonly version: number;

  /** Makes an input over `bytes`. */
  constructor(bytes: Uint8Array, version: number = MessagingVersion.VERSION_50) {
    this.bytes = bytes;
    this.view = viewOf(bytes);
    this.end = bytes.length;
    this.version = version;
  }

  /** The number of bytes that have not been read yet. */
  get remaining(): number {
    return this.end - this.position;
  }

  /** Skips `count` bytes. Throws if fewer are left. */
  skip(count: number): void {
    this.advance(count);
  }

  /** Reads one byte: true unless it is 0. */
  readBoolean(): boolean {
    return this.readUnsignedByte() !== 0;
  }

  /** Reads 8 bits, signed. */
  readByte(): number {
    return this.view.getInt8(this.advance(1));
  }

  /** Reads 8 bits, unsigned. */
  readUnsignedByte(): number {
    return this.bytes[this.advance(1)];
  }

  /** Reads 16 bits, signed. */
  readShort(): number {
    return this.view.getInt16(this.advance(2));
  }

  /** Reads 16 bits, unsigned. */
  readUnsignedShort(): number {
    return this.view.getUint16(this.advance(2));
  }

  /** Reads 32 bits, signed. */
  readInt(): number {
    return this.view.getInt32(this.advance(4));
  }

  /** Reads 32 bits, unsigned. */
  readUnsignedInt(): number {
    return this.view.getUint32(this.advance(4));
  }

  /** Reads 64 bits, signed. */
  readLong(): bigint {
    return this.view.getBigInt64(this.advance(8));
  }

  /** Reads a 32-bit float. */
  readFloat(): number {
    return this.view.getFloat32(this.advance(4));
  }

  /** Reads a 64-bit float. */
  readDouble(): number {
    return this.view.getFloat64(this.advance(8));
  }

  /**
   * Reads an unsigned vint (variable-length integer). Throws if the value is too large for a
   * `number` to hold exactly.
   */
  readUnsignedVInt(): number {
    const value = this.readInt64Vint();
    if (typeof value === "number" && value >= 0) return value;
    throw new RangeError(`The vint ${BigInt.asUintN(64, BigInt(value))} is too large for a number`);
  }

  /** Reads an unsigned vint of up to 64 bits. */
  readUnsignedVInt64(): bigint {
    return BigInt.asUintN(64, BigInt(this.readInt64Vint()));
  }

  /** Reads a signed, zigzag-encoded vint, as written by `writeVInt`. */
  readVInt(): number {
    const value = this.readUnsignedVInt();
    return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
  }

  /** Reads `length` bytes; by default, all that are left. */
  readBytes(length: number = this.remaining): Bytes {
    const at = this.advance(length);
    return new Uint8Array(this.bytes.subarray(at, at + length));
  }

  /** Reads `length` bytes as UTF-8; by default, all that are left. Malformed text throws. */
  readText(length: number = this.remaining): string {
    const at = this.advance(length);
    const text = decodeUtf8(this.bytes, at, at + length);
    // The fast decoder replaces malformed UTF-8 with U+FFFD. The strict decoder, which throws
    // instead, takes three times as long, so it runs only if the text contains that character.
    if (!text.includes("\ufffd")) return text;
    return strictDecoder.decode(this.bytes.subarray(at, at + length));
  }

  /** Reads a length as an unsigned vint, and then that many bytes. */
  readSizedBytes(): Bytes {
    return this.readBytes(this.readUnsignedVInt());
  }

  /** Reads a length as an unsigned vint, and then that many bytes of UTF-8. */
  readSizedText(): string {
    return this.readText(this.readUnsignedVInt());
  }

  /** Reads text in the format of Java's `writeUTF`: a 16-bit length, then modified UTF-8. */
  readUTF(): string {
    const end = this.readUnsignedShort() + this.position;
    let text = "";
    while (this.position < end) {
      let code = this.readUnsignedByte();
      const extra = code < 0x80 ? 0 : code >> 5 === 6 ? 1 : code >> 4 === 14 ? 2 : -1;
      let valid = extra >= 0 && this.position + extra <= end;
      if (extra > 0) code &= 0x3f >> extra;
      for (let i = 0; valid && i < extra; i++) {
        const next = this.readUnsignedByte();
        valid = next >> 6 === 2;
        code = code << 6 | next & 0x3f;
      }
      if (!valid) throw new TypeError("The text is not valid modified UTF-8");
      text += String.fromCharCode(code);
    }
    return text;
  }

  /**
   * Reads an unsigned vint and interprets its 64 bits as a signed integer, as Java's `long` does.
   * The result is a `bigint` only if a `number` would be inexact.
   */
  protected readInt64Vint(): number | bigint {
    const { bytes, position: at, end } = this;
    const first = at < end ? bytes[at] : 0xff;
    if (first < 0x80) {
      this.position = at + 1;
      return first;
    }
    if (first >= 0xc0 || at + 2 > end) return this.#readLongVint();
    this.position = at + 2;
    return (first & 0x3f) << 8 | bytes[at + 1];
  }

  #readLongVint(): number | bigint {
    const size = this.remaining > 0 ? vintSizeFromFirstByte(this.bytes[this.position]) : 1;
    return readVint(this.bytes, this.advance(size), size);
  }

  /** Consumes `count` bytes and returns the offset of the first. Throws if fewer are left. */
  protected advance(count: number): number {
    const at = this.position;
    if (count >>> 0 !== count || count > this.end - at) this.#refuse(count);
    this.position = at + count;
    return at;
  }

  #refuse(count: number): never {
    if (!Number.isInteger(count) || count < 0) throw new RangeError(`${count} is not a length`);
    throw new EndOfInputError(`Cannot read ${count} bytes: ${this.remaining} are left`);
  }
}

/**
 * The library's internal {@link DataInput}. It makes the protected members public, and one instance
 * can be reused for many frames by calling `open`.
 */
export class ByteReader extends DataInput {
  declare public bytes: Uint8Array;
  declare public view: DataView;
  declare public position: number;
  declare public end: number;
  declare public advance: (count: number) => number;
  declare public readInt64Vint: () => Int64;
  readonly #slab: Slab | undefined;
  /** The cache for `readName`: the most recently read name of each length, indexed by length. */
  #names: (string | undefined)[] | undefined = undefined;

  /**
   * With a `slab`, which is an allocator for small copies, `readBytes` returns copies. Without a
   * slab, `readBytes` returns views of `bytes`, so the caller must never overwrite `bytes`.
   */
  constructor(bytes: Uint8Array, version?: number, slab?: Slab) {
    super(bytes, version);
    this.#slab = slab;
  }

  /** Restarts the reader at the beginning of `bytes`. */
  open(bytes: Uint8Array): void {
    this.bytes = bytes;
    this.view = bytes === EMPTY ? EMPTY_VIEW : viewOf(bytes);
    this.position = 0;
    this.end = bytes.length;
  }

  /**
   * Like `readUTF`, for short text that repeats often, such as header names. It returns a cached
   * string when the bytes match. That avoids an allocation, and the engine need not hash the string
   * again when it is used as a `Map` key.
   */
  readName(): string {
    const length = this.readUnsignedShort();
    const { bytes, position } = this;
    const known = length <= this.remaining ? this.#names?.[length] : undefined;
    let same = 0;
    if (known !== undefined) {
      while (same < length && bytes[position + same] === known.charCodeAt(same)) same++;
    }
    this.position = same === length ? position + length : position - 2;
    if (same === length) return known ?? "";
    const name = this.readUTF();
    if (name.length === length && length < MAX_CACHED_NAME_BYTES) {
      (this.#names ??= [])[length] = name;
    }
    return name;
  }

  override readBytes(length: number = this.remaining): Bytes {
    const at = this.advance(length);
    return this.#slab?.copyOf(this, at, length) ?? this.bytes.subarray(at, at + length);
  }
}
