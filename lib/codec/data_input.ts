import { type Bytes, EMPTY, viewOf } from "../base/bytes.ts";
import { decodeUtf8 } from "../base/utf8.ts";
import type { Slab } from "./slab.ts";
import { MessagingVersion } from "./versions.ts";
import { type Int64, readVint, vintSizeFromFirstByte } from "./vint.ts";

const strictDecoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const MAX_NAME = 32;
const EMPTY_VIEW = viewOf(EMPTY);

/** A read went past the end of the input. */
export class EndOfInputError extends RangeError {}

/**
 * What a codec reads from: the mirror of `DataOutput`. Reading past the end throws. The service
 * reuses it, so a codec must not keep it; all that its methods return may be kept.
 */
export class DataInput {
  /** The storage. */
  protected bytes: Uint8Array;
  /** A view of the storage. */
  protected view: DataView;
  /** Where the next read starts. */
  protected position = 0;
  /** Where the input ends. */
  protected end: number;
  /** The messaging version that the bytes were written for. */
  readonly version: number;

  /** Makes an input over `bytes`. */
  constructor(bytes: Uint8Array, version: number = MessagingVersion.VERSION_50) {
    this.bytes = bytes;
    this.view = viewOf(bytes);
    this.end = bytes.length;
    this.version = version;
  }

  /** How many bytes are left. */
  get remaining(): number {
    return this.end - this.position;
  }

  /** Passes over `count` bytes. */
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

  /** Reads an unsigned vint. It throws if a number cannot hold the value exactly. */
  readUnsignedVInt(): number {
    const value = this.readInt64Vint();
    if (typeof value === "number" && value >= 0) return value;
    throw new RangeError(`The vint ${BigInt.asUintN(64, BigInt(value))} is too large for a number`);
  }

  /** Reads an unsigned vint of up to 64 bits. */
  readUnsignedVInt64(): bigint {
    return BigInt.asUintN(64, BigInt(this.readInt64Vint()));
  }

  /** Reads a signed vint. */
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
    // The strict decoder takes three times as long, so it only judges text that may be malformed.
    if (!text.includes("\ufffd")) return text;
    return strictDecoder.decode(this.bytes.subarray(at, at + length));
  }

  /** Reads what `writeSizedBytes` wrote. */
  readSizedBytes(): Bytes {
    return this.readBytes(this.readUnsignedVInt());
  }

  /** Reads what `writeSizedText` wrote. */
  readSizedText(): string {
    return this.readText(this.readUnsignedVInt());
  }

  /** Reads what Java's `writeUTF` wrote. */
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

  /** Reads a vint as a signed 64-bit value. */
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

  /** Consumes `count` bytes and returns their offset. */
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

/** A {@link DataInput} that the library points at one frame after another. */
export class ByteReader extends DataInput {
  declare public bytes: Uint8Array;
  declare public view: DataView;
  declare public position: number;
  declare public end: number;
  declare public advance: (count: number) => number;
  declare public readInt64Vint: () => Int64;
  readonly #slab: Slab | undefined;
  /** The last short name that was read of each length. */
  #names: (string | undefined)[] | undefined = undefined;

  /** Without a slab, `readBytes` returns views, so the bytes must never be reused. */
  constructor(bytes: Uint8Array, version?: number, slab?: Slab) {
    super(bytes, version);
    this.#slab = slab;
  }

  open(bytes: Uint8Array): void {
    this.bytes = bytes;
    this.view = bytes === EMPTY ? EMPTY_VIEW : viewOf(bytes);
    this.position = 0;
    this.end = bytes.length;
  }

  /** Like `readUTF`, for text that comes again and again: a string that is reused has its hash already. */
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
    if (name.length === length && length < MAX_NAME) (this.#names ??= [])[length] = name;
    return name;
  }

  override readBytes(length: number = this.remaining): Bytes {
    const at = this.advance(length);
    return this.#slab?.copyOf(this, at, length) ?? this.bytes.subarray(at, at + length);
  }
}
