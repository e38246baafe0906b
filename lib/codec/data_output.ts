import { type Bytes, isBytes, viewOf } from "../base/bytes.ts";
import { checkInteger, invalid } from "../base/check.ts";
import { TooLargeError } from "../base/errors.ts";
import { MessagingVersion } from "./versions.ts";
import { encodeUtf8, MAX_BYTES_PER_UNIT } from "../base/utf8.ts";
import { MAX_VINT_SIZE, vintSize, writeVint } from "./vint.ts";

/** Thrown when a write would make a {@link ByteWriter} grow past its `limit`. */
export class WriterFullError extends TooLargeError {}

const encoder = new TextEncoder();

/**
 * The output to which a codec writes a payload. Numbers are big-endian, as in Java's `DataOutput`.
 * A method throws if its value does not fit the field.
 */
export class DataOutput {
  /** The buffer that is being written. It is replaced by a larger one when it fills up. */
  protected bytes: Uint8Array;
  /** A `DataView` of `bytes`, for writing numbers. */
  protected view: DataView;
  /** The offset in `bytes` of the next byte to write. */
  protected position = 0;
  /** The largest size in bytes to which the buffer may grow. */
  protected limit: number = Infinity;
  /**
   * The messaging version being written. Unlike `version`, reading it does not set `versionRead`.
   */
  protected wireVersion: number;
  /**
   * Whether a codec has read `version`, which means that its output may differ between versions.
   */
  protected versionRead = false;

  /** Makes an empty output that grows as needed from `capacity` bytes. */
  constructor(version: number = MessagingVersion.VERSION_50, capacity: number = 64) {
    this.wireVersion = version;
    this.bytes = new Uint8Array(capacity);
    this.view = viewOf(this.bytes);
  }

  /**
   * The version of the internode protocol that is being written. A payload is encoded as soon as
   * the application sends it, which may be before the handshake has established the peer's version.
   * A codec that reads this property is therefore run once for each version that the service
   * accepts.
   */
  get version(): number {
    this.versionRead = true;
    return this.wireVersion;
  }

  /** Returns a copy of the bytes that have been written. */
  toBytes(): Bytes {
    return this.bytes.slice(0, this.position);
  }

  /** Writes one byte: 1 or 0. */
  writeBoolean(value: boolean): void {
    this.writeByte(value ? 1 : 0);
  }

  /** Writes 8 bits, signed or not. */
  writeByte(value: number): void {
    checkInteger("A byte", value, -0x80, 0xff);
    const at = this.advance(1);
    this.bytes[at] = value;
  }

  /** Writes 16 bits, signed or not. */
  writeShort(value: number): void {
    checkInteger("A short", value, -0x8000, 0xffff);
    const at = this.advance(2);
    this.view.setInt16(at, value);
  }

  /** Writes 32 bits, signed or not. */
  writeInt(value: number): void {
    checkInteger("An int", value, -0x80000000, 0xffffffff);
    const at = this.advance(4);
    this.view.setInt32(at, value);
  }

  /** Writes 64 bits, signed or not. */
  writeLong(value: bigint): void {
    if (value < -(2n ** 63n) || value >= 2n ** 64n) invalid("A long", "within 64 bits", value);
    const at = this.advance(8);
    this.view.setBigInt64(at, value);
  }

  /** Writes a 32-bit float. */
  writeFloat(value: number): void {
    const at = this.advance(4);
    this.view.setFloat32(at, value);
  }

  /** Writes a 64-bit float. */
  writeDouble(value: number): void {
    const at = this.advance(8);
    this.view.setFloat64(at, value);
  }

  /** Writes a non-negative integer as a vint (variable-length integer) of 1 to 9 bytes. */
  writeUnsignedVInt(value: number | bigint): void {
    if (typeof value !== "bigint") checkInteger("An unsigned vint", value, 0);
    else if (BigInt.asUintN(64, value) !== value) {
      invalid("An unsigned vint", "within 64 bits", value);
    }
    const at = this.advance(MAX_VINT_SIZE);
    this.position = writeVint(this.bytes, at, value);
  }

  /** Writes a signed integer as a zigzag-encoded vint, so that values near 0 take few bytes. */
  writeVInt(value: number): void {
    checkInteger("A vint", value, -(2 ** 52), 2 ** 52 - 1);
    this.writeUnsignedVInt(value < 0 ? -2 * value - 1 : 2 * value);
  }

  /** Writes bytes without a length prefix. The reader must know their length by other means. */
  writeBytes(value: Uint8Array): void {
    if (!isBytes(value)) invalid("The value", "a Uint8Array", value);
    const at = this.advance(value.length);
    this.bytes.set(value, at);
  }

  /** Writes text as UTF-8, without a length prefix. */
  writeText(value: string): void {
    if (typeof value !== "string") invalid("The value", "a string", value);
    // For short ASCII text, a JavaScript loop is faster than a call to the native encoder.
    let read = value.length <= 64 ? this.#writeAscii(value, 0) : 0;
    const room = this.bytes.length - this.position;
    if (read === 0 && value.length > 0 && MAX_BYTES_PER_UNIT * value.length <= room) {
      this.position += encodeUtf8(value, this.bytes, this.position);
      return;
    }
    while (read < value.length) {
      const at = this.advance(value.length - read + 3);
      const done = encoder.encodeInto(value.slice(read), this.bytes.subarray(at));
      read += done.read;
      this.position = at + done.written;
    }
  }

  /** Writes the length of `value` as an unsigned vint, and then its bytes. */
  writeSizedBytes(value: Uint8Array): void {
    if (!isBytes(value)) invalid("The value", "a Uint8Array", value);
    const at = this.advance(vintSize(value.length));
    writeVint(this.bytes, at, value.length);
    this.writeBytes(value);
  }

  /** Writes the UTF-8 length of `value` in bytes as an unsigned vint, and then the UTF-8 itself. */
  writeSizedText(value: string): void {
    if (typeof value !== "string") invalid("The value", "a string", value);
    // The string's length is a lower bound on its size in UTF-8, and is exact for ASCII.
    const start = this.beginSized(value.length);
    this.writeText(value);
    this.endSized(start, value.length);
  }

  /** Writes text as Java's `writeUTF` does: a 16-bit length, then modified UTF-8. */
  writeUTF(value: string): void {
    if (typeof value !== "string") invalid("The value", "a string", value);
    const start = this.advance(2);
    for (let i = this.#writeAscii(value, 1); i < value.length; i++) {
      const code = value.charCodeAt(i);
      if (code > 0 && code < 0x80) {
        this.writeByte(code);
        continue;
      }
      if (code < 0x800) this.writeByte(0xc0 | code >> 6);
      else this.writeShort(0xe080 | code >> 12 << 8 | code >> 6 & 0x3f);
      this.writeByte(0x80 | code & 0x3f);
    }
    const length = this.position - start - 2;
    if (length > 0xffff) {
      throw new TooLargeError(`writeUTF takes 65535 bytes at most, not ${length}`);
    }
    this.view.setUint16(start, length);
  }

  /**
   * Reserves room for a vint length prefix, for content of at least `minLength` bytes. Returns the
   * offset at which the content starts. Write the content, and then call `endSized`.
   */
  protected beginSized(minLength: number): number {
    this.advance(vintSize(minLength));
    return this.position;
  }

  /**
   * Fills in the length prefix that `beginSized` reserved, given the same `minLength`. If the
   * prefix needs more bytes than were reserved, the content is shifted toward the end of the
   * buffer.
   */
  protected endSized(start: number, minLength: number): void {
    const length = this.position - start;
    const extra = vintSize(length) - vintSize(minLength);
    if (extra > 0) {
      this.advance(extra);
      this.bytes.copyWithin(start + extra, start, start + length);
    }
    writeVint(this.bytes, start - vintSize(minLength), length);
  }

  /**
   * Writes the leading characters of `value`, one byte each, and stops at the first whose code is
   * not between `lowest` and 127. Returns how many characters it wrote.
   */
  #writeAscii(value: string, lowest: number): number {
    const start = this.advance(value.length);
    const bytes = this.bytes;
    let count = 0;
    for (; count < value.length; count++) {
      const code = value.charCodeAt(count);
      if (code < lowest || code >= 0x80) break;
      bytes[start + count] = code;
    }
    this.position = start + count;
    return count;
  }

  /**
   * Reserves `count` bytes and returns the offset of the first. Growing replaces `bytes` and
   * `view`, so read those fields only after this call.
   */
  protected advance(count: number): number {
    const at = this.position;
    if (at + count > this.bytes.length) this.#grow(at + count);
    this.position = at + count;
    return at;
  }

  #grow(needed: number): void {
    if (needed > this.limit) throw new WriterFullError("it is larger than limits.maxMessageBytes");
    const bytes = new Uint8Array(Math.min(this.limit, Math.max(needed, 2 * this.bytes.length)));
    bytes.set(this.bytes.subarray(0, this.position));
    this.bytes = bytes;
    this.view = viewOf(bytes);
  }
}

/** The library's internal {@link DataOutput}, which makes the protected members public. */
export class ByteWriter extends DataOutput {
  declare public bytes: Uint8Array;
  declare public view: DataView;
  declare public position: number;
  declare public limit: number;
  declare public wireVersion: number;
  declare public versionRead: boolean;
  declare public advance: (count: number) => number;
  declare public beginSized: (minLength: number) => number;
  declare public endSized: (start: number, minLength: number) => void;

  /**
   * Writes a signed or unsigned 64-bit integer as an unsigned vint, without checking its range. A
   * negative value is written as its 64-bit two's complement, so -1 is written as 2^64 - 1.
   */
  writeInt64Vint(value: number | bigint): void {
    const at = this.advance(MAX_VINT_SIZE);
    this.position = writeVint(this.bytes, at, value);
  }
}
