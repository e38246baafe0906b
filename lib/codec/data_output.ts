import { type Bytes, isBytes, viewOf } from "../base/bytes.ts";
import { checkInteger, invalid } from "../base/check.ts";
import { TooLargeError } from "../base/errors.ts";
import { MessagingVersion } from "./versions.ts";
import { encodeUtf8, MAX_BYTES_PER_UNIT } from "../base/utf8.ts";
import { MAX_VINT_SIZE, vintSize, writeVint } from "./vint.ts";

/** A write would take a {@link ByteWriter} past its `limit`. */
export class WriterFullError extends TooLargeError {}

const encoder = new TextEncoder();

/**
 * Where a codec writes. Numbers are big-endian, as in Java's `DataOutput`. A value that does not
 * fit its field throws.
 */
export class DataOutput {
  /** The storage, which is replaced when it fills up. */
  protected bytes: Uint8Array;
  /** A view of the storage. */
  protected view: DataView;
  /** Where the next byte goes. */
  protected position = 0;
  /** The most that the storage may grow to. */
  protected limit: number = Infinity;
  /** The messaging version. */
  protected wireVersion: number;
  /** Whether a codec has asked for the version. */
  protected versionRead = false;

  /** Makes an empty output that grows as needed from `capacity` bytes. */
  constructor(version: number = MessagingVersion.VERSION_50, capacity: number = 64) {
    this.wireVersion = version;
    this.bytes = new Uint8Array(capacity);
    this.view = viewOf(this.bytes);
  }

  /**
   * The messaging version being written. A payload is captured before the peer's version is sure,
   * so a codec that reads this is run once for each version that the service accepts.
   */
  get version(): number {
    this.versionRead = true;
    return this.wireVersion;
  }

  /** A copy of all that was written. */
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

  /** Writes an integer of 0 or more in 1 to 9 bytes. */
  writeUnsignedVInt(value: number | bigint): void {
    if (typeof value !== "bigint") checkInteger("An unsigned vint", value, 0);
    else if (BigInt.asUintN(64, value) !== value) {
      invalid("An unsigned vint", "within 64 bits", value);
    }
    const at = this.advance(MAX_VINT_SIZE);
    this.position = writeVint(this.bytes, at, value);
  }

  /** Writes a signed integer, in few bytes when it is near 0. */
  writeVInt(value: number): void {
    checkInteger("A vint", value, -(2 ** 52), 2 ** 52 - 1);
    this.writeUnsignedVInt(value < 0 ? -2 * value - 1 : 2 * value);
  }

  /** Writes bytes, with no length. */
  writeBytes(value: Uint8Array): void {
    if (!isBytes(value)) invalid("The value", "a Uint8Array", value);
    const at = this.advance(value.length);
    this.bytes.set(value, at);
  }

  /** Writes text as UTF-8, with no length. */
  writeText(value: string): void {
    if (typeof value !== "string") invalid("The value", "a string", value);
    // For short ASCII text a loop beats the call into the encoder.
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

  /** Writes bytes of any size, after their count as an unsigned vint. */
  writeSizedBytes(value: Uint8Array): void {
    if (!isBytes(value)) invalid("The value", "a Uint8Array", value);
    const at = this.advance(vintSize(value.length));
    writeVint(this.bytes, at, value.length);
    this.writeBytes(value);
  }

  /** Writes text of any size as UTF-8, after its count of bytes as an unsigned vint. */
  writeSizedText(value: string): void {
    if (typeof value !== "string") invalid("The value", "a string", value);
    // The guess is right for ASCII, and never too large.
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

  /** Leaves room for the size of what follows, which is `least` or more. Returns where that starts. */
  protected beginSized(least: number): number {
    this.advance(vintSize(least));
    return this.position;
  }

  /** Puts the size of what was written since `start` before it. */
  protected endSized(start: number, least: number): void {
    const length = this.position - start;
    const extra = vintSize(length) - vintSize(least);
    if (extra > 0) {
      this.advance(extra);
      this.bytes.copyWithin(start + extra, start, start + length);
    }
    writeVint(this.bytes, start - vintSize(least), length);
  }

  /** Writes the first characters, as far as their codes are from `lowest` to 127. Returns how many. */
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

  /** Claims `count` bytes and returns their offset. It may replace `bytes` and `view`. */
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

/** A {@link DataOutput} with its storage open to the rest of the library. */
export class ByteWriter extends DataOutput {
  declare public bytes: Uint8Array;
  declare public view: DataView;
  declare public position: number;
  declare public limit: number;
  declare public wireVersion: number;
  declare public versionRead: boolean;
  declare public advance: (count: number) => number;
  declare public beginSized: (least: number) => number;
  declare public endSized: (start: number, least: number) => void;

  /** Writes any 64 bits as a vint, without checks. */
  writeInt64Vint(value: number | bigint): void {
    const at = this.advance(MAX_VINT_SIZE);
    this.position = writeVint(this.bytes, at, value);
  }
}
