import { Buffer } from "node:buffer";
import {
  checkKey,
  checkLimits,
  Major,
  orderElements,
  Simple,
  Tag,
  TYPED_ARRAYS,
} from "./cbor_format.ts";
import type { ByteReader } from "./data_input.ts";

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

function refuse(what: string): never {
  throw new TypeError(`The CBOR value has ${what}`);
}

/** The value of 16 bits: a sign, 5 of exponent and 10 of fraction. Node 22 has no `getFloat16`. */
function halfFloat(bits: number): number {
  const [sign, exponent, fraction] = [bits < 0x8000 ? 1 : -1, bits >> 10 & 31, bits & 1023];
  if (exponent === 31) return fraction === 0 ? sign * Infinity : NaN;
  return sign * (exponent === 0 ? 2 * fraction : 1024 + fraction) * 2 ** (exponent - 25);
}

/** An object that has once had this index keeps its integer keys in a table, not in an array. */
const LAST_INDEX = 2 ** 32 - 2;

/** V8 hashes a bigint by its low 64 bits, so keys that share those take quadratic time. */
const MAX_ALIKE_KEYS = 256;

function checkKeysDiffer(keys: unknown[]): unknown[] {
  let counts: Map<bigint, number> | undefined;
  for (const key of keys) {
    if (typeof key !== "bigint") continue;
    const low = BigInt.asUintN(64, key < 0n ? -key : key);
    const count = ((counts ??= new Map()).get(low) ?? 0) + 1;
    if (count > MAX_ALIKE_KEYS) refuse(`over ${MAX_ALIKE_KEYS} keys with the same low 64 bits`);
    counts.set(low, count);
  }
  return keys;
}

/** Reads one CBOR value that is not trusted, checking as it goes. All that it returns is a copy. */
export class CborReader {
  readonly #input: ByteReader;
  readonly #keys: string[];
  #entries = 0;

  /** `keys` is 256 recent keys. A string that has been a key before is much faster to assign by. */
  constructor(input: ByteReader, keys: string[]) {
    this.#input = input;
    this.#keys = keys;
  }

  read(depth: number): unknown {
    const input = this.#input;
    const first = input.readUnsignedByte();
    const wide = (first & 31) === WIDE;
    switch (first & 0xe0) {
      case Major.TEXT:
        return this.#text(this.#argument(first));
      case Major.UNSIGNED:
        return wide ? BigInt.asUintN(64, input.readLong()) : this.#argument(first);
      case Major.NEGATIVE:
        return wide ? -1n - BigInt.asUintN(64, input.readLong()) : -1 - this.#argument(first);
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
        return new Set(checkKeysDiffer(this.#array(this.#expect(Major.ARRAY), depth + 1)));
      case Tag.MAP:
        return this.#map(this.#expect(Major.MAP), depth + 1);
      case Tag.BIGNUM:
      case Tag.NEGATIVE_BIGNUM: {
        // By way of text it takes linear time.
        const hex = Buffer.from(this.#view(this.#expect(Major.BYTES))).toString("hex");
        return tag === Tag.BIGNUM ? BigInt(`0x0${hex}`) : -1n - BigInt(`0x0${hex}`);
      }
      case Tag.DATE_TEXT: {
        const time = Date.parse(this.#text(this.#argument(this.#expect(Major.TEXT))));
        return Number.isNaN(time) ? refuse("a date with no time") : new Date(time);
      }
      case Tag.DATE:
      case Tag.SELF_DESCRIBED: {
        // A date is no level of nesting for the writer, so it may lie one deeper.
        checkLimits(depth, 0);
        const value = this.read(depth + 1);
        if (tag === Tag.SELF_DESCRIBED) return value;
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

  #record(first: number, depth: number): Record<string, unknown> {
    const count = this.#open(first, depth);
    const record: Record<string, unknown> = {};
    for (let i = 0, sparse = false; this.#more(i, count); i++) {
      const key = this.#key();
      // Otherwise the key "1000" would take room for a thousand.
      if (!sparse && (sparse = key.charCodeAt(0) <= 0x39)) {
        record[LAST_INDEX] = undefined;
        delete record[LAST_INDEX];
      }
      record[key] = this.read(depth);
    }
    return record;
  }

  #map(first: number, depth: number): Map<unknown, unknown> {
    const count = this.#open(first, depth);
    const [keys, values]: unknown[][] = [[], []];
    for (let i = 0; this.#more(i, count); i++) {
      keys.push(this.read(depth));
      values.push(this.read(depth));
    }
    const map = new Map<unknown, unknown>();
    checkKeysDiffer(keys).forEach((key, i) => map.set(key, values[i]));
    return map;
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

  #key(): string {
    const input = this.#input;
    const first = input.readUnsignedByte();
    if (first < Major.NEGATIVE) return String(this.#argument(first));
    if (first < Major.BYTES) return String(-1 - this.#argument(first));
    if ((first & 0xe0) !== Major.TEXT) refuse("a key that is neither text nor an integer");
    const length = this.#argument(first);
    const { bytes } = input;
    const at = input.advance(length);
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

  #view(first: number): Uint8Array {
    const input = this.#input;
    return input.bytes.subarray(input.advance(this.#argument(first)), input.position);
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
    return Number.isSafeInteger(value) ? value : refuse("a length, tag or key past 53 bits");
  }
}
