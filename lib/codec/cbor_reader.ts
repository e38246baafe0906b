import { Buffer } from "node:buffer";
import { toHex } from "../base/hex.ts";
import {
  checkKey,
  checkLimits,
  Major,
  orderElements,
  refuse,
  Simple,
  Tag,
  TYPED_ARRAYS,
} from "./cbor_format.ts";
import { toMap, toRecord, toSet } from "./cbor_collections.ts";
import type { ByteReader } from "./data_input.ts";
import { ByteWriter } from "./data_output.ts";

/** The low bits of a first byte, when 64 bits follow and when a break ends the collection. */
const WIDE = 27;
const INDEFINITE = 31;

/** Up to this length, a loop makes a string faster than a call into the runtime. */
const SHORT_TEXT = 24;
const CODES: number[][] = Array.from(
  { length: SHORT_TEXT + 1 },
  (_, length) => Array.from({ length }, () => 0),
);
/** Unlike `TextDecoder`, it needs no view, which costs as much as the decoding. */
const utf8Slice: (this: Uint8Array, start: number, end: number) => string = Reflect.get(
  Buffer.prototype,
  "utf8Slice",
);

/** The value of 16 bits: a sign, 5 of exponent and 10 of fraction. Node 22 has no `getFloat16`. */
function halfFloat(bits: number): number {
  const [sign, exponent, fraction] = [bits < 0x8000 ? 1 : -1, bits >> 10 & 31, bits & 1023];
  if (exponent === 31) return fraction === 0 ? sign * Infinity : NaN;
  return sign * (exponent === 0 ? 2 * fraction : 1024 + fraction) * 2 ** (exponent - 25);
}

/** Reads one CBOR value that is not trusted, checking as it goes. All that it returns is a copy. */
export class CborReader {
  readonly #input: ByteReader;
  readonly #keys: string[];
  readonly #safeAsNumbers: boolean;
  #entries = 0;

  /** `keys` is 256 recent keys. A string that has been a key before is much faster to assign by. */
  constructor(input: ByteReader, keys: string[], safeAsNumbers: boolean) {
    this.#safeAsNumbers = safeAsNumbers;
    this.#input = input;
    this.#keys = keys;
  }

  read(depth: number): unknown {
    const input = this.#input;
    const first = input.readUnsignedByte();
    const wide = (first & 31) === WIDE;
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
        // `readBytes` may return a view that would keep the whole message alive.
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
        return this.#map(this.#open(this.#expect(Major.MAP), depth + 1), depth + 1);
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
        // By way of text it takes linear time.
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
        // A date is no level of nesting for the writer, so it may lie one deeper.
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
    orderElements(bytes, Class.BYTES_PER_ELEMENT);
    return new Class(bytes.buffer);
  }

  #array(first: number, depth: number): unknown[] {
    const count = this.#open(first, depth);
    // Room is made only for a few, since the count is a claim.
    const items: unknown[] = count > 0 && count <= 16 ? new Array(count) : [];
    for (let i = 0; this.#more(i, count); i++) items[i] = this.read(depth);
    return items;
  }

  /** Reads a map with no tag. Most have only names for keys, and go straight into an object. */
  #record(first: number, depth: number): object {
    const input = this.#input;
    const count = this.#open(first, depth);
    const record: Record<string, unknown> = {};
    // A key sets one bit of `seen`, so that few need to be looked up.
    for (let i = 0, seen = 0; this.#more(i, count); i++) {
      const start = input.position;
      const key = this.#name();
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
   * Reads entries with keys of any kind. With `begun`, they are the rest of a map that has no tag,
   * which stays an object if that can hold them all.
   */
  #map(count: number, depth: number, begun?: object): object {
    const { bytes } = this.#input;
    const keys: unknown[] = Object.keys(begun ?? {});
    const values: unknown[] = Object.values(begun ?? {});
    let plain = begun !== undefined;
    while (this.#more(keys.length, count)) {
      const major = bytes[this.#input.position] & 0xe0;
      plain &&= major <= Major.NEGATIVE || major === Major.TEXT;
      keys.push(this.read(depth));
      values.push(this.read(depth));
    }
    return plain && toRecord(keys, values) || toMap(keys, values);
  }

  /** The count of a collection, or -1 if a break ends it. */
  #open(first: number, depth: number): number {
    const count = (first & 31) === INDEFINITE ? -1 : this.#argument(first);
    if (count > this.#input.remaining) refuse(`a count of ${count}, past its end`);
    checkLimits(depth, this.#entries += Math.max(0, count));
    return count;
  }

  #more(index: number, count: number): boolean {
    if (count >= 0) return index < count;
    if (this.#input.readUnsignedByte() === Simple.BREAK) return false;
    this.#input.position--;
    checkLimits(0, ++this.#entries);
    return true;
  }

  /** Reads a key if it is text that an object keeps in order: any that begins with no digit. */
  #name(): string | undefined {
    const input = this.#input;
    const first = input.readUnsignedByte();
    if (first < Major.TEXT || first > (Major.TEXT | WIDE)) return undefined;
    const length = this.#argument(first);
    const { bytes } = input;
    const at = input.advance(length);
    if (length > 0 && bytes[at] >= 0x30 && bytes[at] <= 0x39) return undefined;
    const slot = (length * 97 + bytes[at] * 31 + bytes[at + length - 1]) & 255;
    const known = this.#keys[slot];
    if (known.length === length) {
      let same = 0;
      while (same < length && known.charCodeAt(same) === bytes[at + same]) same++;
      if (same === length) return known;
    }
    input.position = at;
    const key = this.#text(length);
    checkKey(key);
    // Only in ASCII is each character its byte.
    if (length <= SHORT_TEXT && key.length === length) this.#keys[slot] = key;
    return key;
  }

  #string(first: number): string {
    if ((first & 31) !== INDEFINITE) return this.#text(this.#argument(first));
    const parts: string[] = [];
    while (this.#more(0, -1)) parts.push(this.#text(this.#chunkLength(Major.TEXT)));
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
    // It may be malformed, which the strict way refuses.
    input.position = at;
    return input.readText(length);
  }

  /** The content of a byte string, which may lie in the input. */
  #view(first: number): Uint8Array {
    const input = this.#input;
    if ((first & 31) !== INDEFINITE) {
      return input.bytes.subarray(input.advance(this.#argument(first)), input.position);
    }
    const joined = new ByteWriter();
    while (this.#more(0, -1)) {
      const at = input.advance(this.#chunkLength(Major.BYTES));
      joined.writeBytes(input.bytes.subarray(at, input.position));
    }
    return joined.bytes.subarray(0, joined.position);
  }

  #chunkLength(major: number): number {
    const first = this.#input.readUnsignedByte();
    return (first & 0xe0) === major ? this.#argument(first) : refuse("a chunk of the wrong kind");
  }

  #expect(major: number): number {
    const first = this.#input.readUnsignedByte();
    return (first & 0xe0) === major ? first : refuse("a tag on the wrong kind of item");
  }

  #argument(first: number): number {
    const low = first & 31;
    if (low < 24) return low;
    const input = this.#input;
    if (low === 24) return input.readUnsignedByte();
    if (low === 25) return input.readUnsignedShort();
    if (low === 26) return input.readUnsignedInt();
    if (low !== WIDE) refuse(`the unknown item 0x${first.toString(16)}`);
    const value = input.readUnsignedInt() * 2 ** 32 + input.readUnsignedInt();
    return Number.isSafeInteger(value) ? value : refuse("a length or a tag past 53 bits");
  }
}
