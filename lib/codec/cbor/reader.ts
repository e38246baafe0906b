// Decodes CBOR (RFC 8949). Each item starts with one byte, called `first` throughout this file. Its
// top three bits are the major type. Its low five bits give the item's "argument" (an integer's
// value, a length, a count or a tag number), or say how many following bytes hold the argument.

import { Buffer } from "node:buffer";
import { toHex } from "../../base/hex.ts";
import {
  checkKey,
  checkLimits,
  Major,
  refuse,
  Simple,
  swapBytesIfBigEndian,
  Tag,
  TYPED_ARRAYS,
} from "./format.ts";
import { toMap, toRecord, toSet } from "./collections.ts";
import type { ByteReader } from "../data_input.ts";
import { ByteWriter } from "../data_output.ts";

/** The low five bits of `first` when the argument is in the next 64 bits. */
const ARGUMENT_64_BITS = 27;
/** The low five bits of `first` when the item has no length, and ends at a "break" byte instead. */
const INDEFINITE = 31;

/** Up to this many bytes, a JavaScript loop decodes ASCII faster than a call into the runtime. */
const SHORT_TEXT = 24;
/** A reusable array of character codes for each short length, to pass to `String.fromCharCode`. */
const CODES: number[][] = Array.from(
  { length: SHORT_TEXT + 1 },
  (_, length) => Array.from({ length }, () => 0),
);
/**
 * `Buffer`'s UTF-8 decoder. Unlike `TextDecoder` it takes offsets, so no subarray is needed.
 * Creating a subarray costs as much as decoding a short string.
 */
const utf8Slice: (this: Uint8Array, start: number, end: number) => string = Reflect.get(
  Buffer.prototype,
  "utf8Slice",
);

/**
 * Decodes a half-precision float: 1 bit of sign, 5 of exponent and 10 of fraction. This is done by
 * hand because Node 22 has no `DataView.getFloat16`.
 */
function halfFloat(bits: number): number {
  const [sign, exponent, fraction] = [bits < 0x8000 ? 1 : -1, bits >> 10 & 31, bits & 1023];
  if (exponent === 31) return fraction === 0 ? sign * Infinity : NaN;
  return sign * (exponent === 0 ? 2 * fraction : 1024 + fraction) * 2 ** (exponent - 25);
}

/**
 * Decodes one CBOR value from untrusted input, and validates it along the way. The result never
 * refers to the input's buffer, so that buffer can be reused.
 */
export class CborReader {
  readonly #input: ByteReader;
  readonly #keyCache: string[];
  readonly #safeAsNumbers: boolean;
  /** The total number of entries in all collections so far, which is limited. */
  #entries = 0;

  /**
   * `keys` is a cache of recently decoded map keys, with 256 slots. Assigning a property is much
   * faster with a string that has been used as a key before, because the engine has interned it.
   */
  constructor(input: ByteReader, keys: string[], safeAsNumbers: boolean) {
    this.#safeAsNumbers = safeAsNumbers;
    this.#input = input;
    this.#keyCache = keys;
  }

  /** Decodes the next item. `depth` is the number of collections and tags that enclose it. */
  read(depth: number): unknown {
    const input = this.#input;
    const first = input.readUnsignedByte();
    const wide = (first & 31) === ARGUMENT_64_BITS;
    switch (first & 0xe0) {
      case Major.TEXT:
        return this.#string(first);
      case Major.UNSIGNED:
        return wide ? this.#integer(BigInt.asUintN(64, input.readLong())) : this.#argument(first);
      case Major.NEGATIVE:
        return wide
          ? this.#integer(-1n - BigInt.asUintN(64, input.readLong()))
          : -1 - this.#argument(first);
      case Major.BYTES:
        // The bytes are copied here. `readBytes` may return a view, which would keep the whole
        // message's buffer alive.
        return new Uint8Array(this.#view(first));
      case Major.ARRAY:
        return this.#array(first, depth + 1);
      case Major.MAP:
        return this.#record(first, depth + 1);
      case Major.TAG:
        return this.#tagged(first, depth);
      default:
        return this.#simple(first);
    }
  }

  /** Returns a 64-bit or larger integer, as a `number` if `safeIntegersAsNumbers` applies to it. */
  #integer(value: bigint): bigint | number {
    return this.#safeAsNumbers && Number.isSafeInteger(Number(value)) ? Number(value) : value;
  }

  #simple(first: number): unknown {
    switch (first) {
      case Simple.FALSE:
        return false;
      case Simple.TRUE:
        return true;
      case Simple.NULL:
        return null;
      case Simple.UNDEFINED:
        return undefined;
      case Simple.FLOAT16:
        return halfFloat(this.#input.readUnsignedShort());
      case Simple.FLOAT32:
        return this.#input.readFloat();
      case Simple.FLOAT64:
        return this.#input.readDouble();
      default:
        return refuse(`the unknown item 0x${first.toString(16)}`);
    }
  }

  #tagged(first: number, depth: number): unknown {
    const tag = this.#argument(first);
    switch (tag) {
      case Tag.SET:
        return toSet(this.#array(this.#expect(Major.ARRAY), depth + 1));
      case Tag.MAP:
        return this.#map(this.#readCount(this.#expect(Major.MAP), depth + 1), depth + 1);
      case Tag.URI:
        return this.#string(this.#expect(Major.TEXT));
      case Tag.EMBEDDED:
        return new Uint8Array(this.#view(this.#expect(Major.BYTES)));
      case Tag.UUID: {
        const bytes = this.#view(this.#expect(Major.BYTES));
        if (bytes.length !== 16) refuse("a UUID that is not 16 bytes");
        return toHex(bytes).replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
      }
      case Tag.BIGNUM:
      case Tag.NEGATIVE_BIGNUM: {
        // Parsing hex takes linear time, whereas shifting in byte after byte would be quadratic.
        const hex = Buffer.from(this.#view(this.#expect(Major.BYTES))).toString("hex");
        return this.#integer(tag === Tag.BIGNUM ? BigInt(`0x0${hex}`) : -1n - BigInt(`0x0${hex}`));
      }
      case Tag.DATE_TEXT: {
        const time = Date.parse(this.#string(this.#expect(Major.TEXT)));
        return Number.isNaN(time) ? refuse("a date with no time") : new Date(time);
      }
      case Tag.DATE:
      case Tag.AS_BASE64URL:
      case Tag.AS_BASE64:
      case Tag.AS_HEX:
      case Tag.SELF_DESCRIBED: {
        // The writer does not count a date as a level of nesting. The limit is therefore checked
        // against `depth` instead of `depth + 1`, so that every date that can be written can be
        // read.
        checkLimits(depth, 0);
        const value = this.read(depth + 1);
        if (tag !== Tag.DATE) return value;
        const numeric = typeof value === "number" || typeof value === "bigint";
        return numeric ? new Date(Math.round(Number(value) * 1000)) : refuse("a date with no time");
      }
    }
    const Class = TYPED_ARRAYS.get(tag) ?? refuse(`the unknown tag ${tag}`);
    const bytes = new Uint8Array(this.#view(this.#expect(Major.BYTES)));
    if (bytes.length % Class.BYTES_PER_ELEMENT !== 0) refuse("part of an array's element");
    swapBytesIfBigEndian(bytes, Class.BYTES_PER_ELEMENT);
    return new Class(bytes.buffer);
  }

  #array(first: number, depth: number): unknown[] {
    const count = this.#readCount(first, depth);
    // Only small arrays are preallocated, because the count comes from the peer and may be false.
    const items: unknown[] = count > 0 && count <= 16 ? new Array(count) : [];
    for (let i = 0; this.#hasMore(i, count); i++) items[i] = this.read(depth);
    return items;
  }

  /**
   * Decodes a map that has no tag. Most such maps have only ordinary text keys, and are decoded
   * directly into an object. At the first key of another kind, `#map` takes over.
   */
  #record(first: number, depth: number): object {
    const input = this.#input;
    const count = this.#readCount(first, depth);
    const record: Record<string, unknown> = {};
    // `seen` is a 32-bit Bloom filter of the keys so far. The slower `hasOwn` check for a duplicate
    // runs only if the key's bit is already set.
    for (let i = 0, seen = 0; this.#hasMore(i, count); i++) {
      const start = input.position;
      const key = this.#propertyName();
      if (key === undefined) {
        input.position = start;
        return this.#map(count, depth, record);
      }
      const bit = 1 << 5 * key.length + key.charCodeAt(key.length - 1);
      if (seen & bit && Object.hasOwn(record, key)) refuse("a key twice in one map");
      seen |= bit;
      record[key] = this.read(depth);
    }
    return record;
  }

  /**
   * Decodes map entries whose keys may be of any type, and returns a `Map`. `count` is the map's
   * total number of entries, or -1 if its length is indefinite. If `#record` has already decoded
   * the first entries of an untagged map, it passes them as `partial`. The result is then a plain
   * object, provided that an object can represent all the keys.
   */
  #map(count: number, depth: number, partial?: object): object {
    const { bytes } = this.#input;
    const keys: unknown[] = Object.keys(partial ?? {});
    const values: unknown[] = Object.values(partial ?? {});
    let plain = partial !== undefined;
    while (this.#hasMore(keys.length, count)) {
      const major = bytes[this.#input.position] & 0xe0;
      plain &&= major <= Major.NEGATIVE || major === Major.TEXT;
      keys.push(this.read(depth));
      values.push(this.read(depth));
    }
    return plain && toRecord(keys, values) || toMap(keys, values);
  }

  /**
   * Reads a collection's count and checks it against the limits. Returns -1 if the collection has
   * indefinite length.
   */
  #readCount(first: number, depth: number): number {
    const count = (first & 31) === INDEFINITE ? -1 : this.#argument(first);
    if (count > this.#input.remaining) refuse(`a count of ${count}, past its end`);
    checkLimits(depth, this.#entries += Math.max(0, count));
    return count;
  }

  /**
   * Whether a collection has an entry at `index`. If `count` is -1, this looks for the "break"
   * byte, and consumes it when it is found.
   */
  #hasMore(index: number, count: number): boolean {
    if (count >= 0) return index < count;
    if (this.#input.readUnsignedByte() === Simple.BREAK) return false;
    this.#input.position--;
    checkLimits(0, ++this.#entries);
    return true;
  }

  /**
   * Decodes a map key if it is text that does not start with a digit. Otherwise returns
   * `undefined`, and the caller must rewind the input. Keys that start with a digit are excluded
   * because JavaScript treats integer-like keys as array indices, which are reordered and can take
   * much memory.
   */
  #propertyName(): string | undefined {
    const input = this.#input;
    const first = input.readUnsignedByte();
    if (first < Major.TEXT || first > (Major.TEXT | ARGUMENT_64_BITS)) return undefined;
    const length = this.#argument(first);
    const { bytes } = input;
    const at = input.advance(length);
    if (length > 0 && bytes[at] >= 0x30 && bytes[at] <= 0x39) return undefined;
    const slot = (length * 97 + bytes[at] * 31 + bytes[at + length - 1]) & 255;
    const known = this.#keyCache[slot];
    if (known.length === length) {
      let same = 0;
      while (same < length && known.charCodeAt(same) === bytes[at + same]) same++;
      if (same === length) return known;
    }
    input.position = at;
    const key = this.#text(length);
    checkKey(key);
    // Only ASCII keys are cached, because the lookup above compares a cached key's characters with
    // the input's bytes, and the two are equal only for ASCII.
    if (length <= SHORT_TEXT && key.length === length) this.#keyCache[slot] = key;
    return key;
  }

  #string(first: number): string {
    if ((first & 31) !== INDEFINITE) return this.#text(this.#argument(first));
    const parts: string[] = [];
    while (this.#hasMore(0, -1)) parts.push(this.#text(this.#chunkLength(Major.TEXT)));
    return parts.join("");
  }

  #text(length: number): string {
    const input = this.#input;
    const { bytes } = input;
    const at = input.advance(length);
    if (length <= SHORT_TEXT) {
      const codes = CODES[length];
      let bits = 0;
      for (let i = 0; i < length; i++) bits |= codes[i] = bytes[at + i];
      if (bits < 0x80) {
        return length === 1 ? String.fromCharCode(bits) : String.fromCharCode.apply(null, codes);
      }
    }
    const text = utf8Slice.call(bytes, at, at + length);
    if (!text.includes("\ufffd")) return text;
    // U+FFFD is either really in the text or replaces malformed UTF-8. `readText` tells the two
    // apart, and throws for malformed text.
    input.position = at;
    return input.readText(length);
  }

  /**
   * Reads a byte string. The result may be a view of the input, so it must be copied before the
   * application gets it.
   */
  #view(first: number): Uint8Array {
    const input = this.#input;
    if ((first & 31) !== INDEFINITE) {
      return input.bytes.subarray(input.advance(this.#argument(first)), input.position);
    }
    const joined = new ByteWriter();
    while (this.#hasMore(0, -1)) {
      const at = input.advance(this.#chunkLength(Major.BYTES));
      joined.writeBytes(input.bytes.subarray(at, input.position));
    }
    return joined.bytes.subarray(0, joined.position);
  }

  /** Reads the length of the next chunk of an indefinite-length string of type `major`. */
  #chunkLength(major: number): number {
    const first = this.#input.readUnsignedByte();
    return (first & 0xe0) === major ? this.#argument(first) : refuse("a chunk of the wrong kind");
  }

  /** Reads the first byte of a tagged item, and throws unless its major type is `major`. */
  #expect(major: number): number {
    const first = this.#input.readUnsignedByte();
    return (first & 0xe0) === major ? first : refuse("a tag on the wrong kind of item");
  }

  /** Returns the argument of the item that starts with `first`, reading more bytes if needed. */
  #argument(first: number): number {
    const low = first & 31;
    if (low < 24) return low;
    const input = this.#input;
    if (low === 24) return input.readUnsignedByte();
    if (low === 25) return input.readUnsignedShort();
    if (low === 26) return input.readUnsignedInt();
    if (low !== ARGUMENT_64_BITS) refuse(`the unknown item 0x${first.toString(16)}`);
    const value = input.readUnsignedInt() * 2 ** 32 + input.readUnsignedInt();
    return Number.isSafeInteger(value) ? value : refuse("a length or a tag past 53 bits");
  }
}
