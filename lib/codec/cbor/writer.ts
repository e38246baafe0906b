// Encodes CBOR (RFC 8949). Each item starts with a "head" of 1 to 9 bytes. The head holds the
// item's major type and its "argument": an integer's value, a length, a count or a tag number.

import { Buffer } from "node:buffer";
import { types } from "node:util";
import { isBytes } from "../../base/bytes.ts";
import {
  checkKey,
  checkLimits,
  Major,
  Simple,
  swapBytesIfBigEndian,
  Tag,
  TYPED_ARRAYS,
} from "./format.ts";
import type { ByteWriter } from "../data_output.ts";

/**
 * Up to this many characters, a JavaScript loop encodes ASCII faster than a call into the runtime.
 */
const SHORT_TEXT = 64;

/** The CBOR tag for each class of typed array, by the name of the class. */
const ARRAY_TAGS = new Map([...TYPED_ARRAYS].map(([tag, { name }]) => [name, tag]));

/** Returns the size in bytes of a head whose argument fits in 32 bits. */
function headSize(argument: number): number {
  return argument < 24 ? 1 : argument < 0x100 ? 2 : argument < 0x10000 ? 3 : 5;
}

/** Encodes one value as CBOR, directly into a message's buffer. */
export class CborWriter {
  readonly #out: ByteWriter;
  /** The total number of entries in all collections so far, which is limited. */
  #entries = 0;

  constructor(out: ByteWriter) {
    this.#out = out;
  }

  /** Encodes `value`. `depth` is the number of collections that enclose it. */
  write(value: unknown, depth: number): void {
    if (typeof value === "string") this.#text(value);
    else if (typeof value === "number") this.#number(value);
    else if (typeof value === "boolean") this.#byte(value ? Simple.TRUE : Simple.FALSE);
    else if (value === null) this.#byte(Simple.NULL);
    else if (value === undefined) this.#byte(Simple.UNDEFINED);
    else if (typeof value === "bigint") this.#bigint(value);
    else if (typeof value !== "object") throw new TypeError(`CBOR cannot carry a ${typeof value}`);
    else if (Array.isArray(value)) this.#array(value, depth + 1);
    else if (value.constructor === Object) this.#record(value, depth + 1);
    else this.#instance(value, depth + 1);
  }

  /** Encodes an object that is neither an array nor a plain object, such as a `Map` or a `Date`. */
  #instance(value: object, depth: number): void {
    if (isBytes(value)) return this.#bytes(value);
    if (types.isArrayBuffer(value)) return this.#bytes(new Uint8Array(value));
    // Both tests are needed. A `Proxy` of a collection passes only `instanceof`, and a collection
    // from another realm, such as a `node:vm` context, passes only the test from `node:util`.
    if (value instanceof Set || types.isSet(value)) {
      this.#head(Major.TAG, Tag.SET);
      return this.#array([...value], depth);
    }
    if (value instanceof Map || types.isMap(value)) {
      const entries = [...value];
      this.#head(Major.TAG, Tag.MAP);
      this.#collectionHead(Major.MAP, entries.length, depth);
      for (const [key, item] of entries) {
        this.write(key, depth);
        this.write(item, depth);
      }
      return;
    }
    if (types.isDate(value)) {
      this.#head(Major.TAG, Tag.DATE);
      return this.#number(value.getTime() / 1000);
    }
    const kind = Object.prototype.toString.call(value).slice(8, -1);
    if (kind === "Object") return this.#record(value, depth);
    const tag = ARRAY_TAGS.get(kind);
    if (tag === undefined || !ArrayBuffer.isView(value)) {
      throw new TypeError(`CBOR cannot carry an instance of ${kind}`);
    }
    this.#head(Major.TAG, tag);
    this.#bytes(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
    const { bytes, position } = this.#out;
    const written = bytes.subarray(position - value.byteLength, position);
    swapBytesIfBigEndian(written, TYPED_ARRAYS.get(tag)!.BYTES_PER_ELEMENT);
  }

  #array(items: unknown[], depth: number): void {
    const { length } = items;
    this.#collectionHead(Major.ARRAY, length, depth);
    for (let i = 0; i < length; i++) this.write(items[i], depth);
  }

  #record(record: object, depth: number): void {
    checkLimits(depth, this.#entries);
    const head = this.#out.advance(1);
    let count = 0;
    // V8 reads properties much faster in a `for...in` loop than in a loop over `Object.keys`.
    for (const key in record) {
      if (!Object.prototype.hasOwnProperty.call(record, key)) continue;
      checkKey(key);
      this.#text(key);
      this.write((record as Record<string, unknown>)[key], depth);
      count++;
    }
    checkLimits(depth, this.#entries += count);
    if (count < 24) this.#out.bytes[head] = Major.MAP | count;
    else this.#rewriteHead(head, 1, Major.MAP, count);
  }

  #collectionHead(major: number, count: number, depth: number): void {
    checkLimits(depth, this.#entries += count);
    this.#head(major, count);
  }

  #bytes(value: Uint8Array): void {
    this.#head(Major.BYTES, value.length);
    this.#out.writeBytes(value);
  }

  #text(value: string): void {
    const out = this.#out;
    const { length } = value;
    const head = out.position;
    if (length <= SHORT_TEXT && this.#ascii(value, length)) return;
    out.position = head;
    const guess = headSize(length);
    out.advance(guess);
    out.writeText(value);
    this.#rewriteHead(head, guess, Major.TEXT, out.position - head - guess);
  }

  /**
   * Writes short text on the assumption that it is ASCII, and returns whether it was. If it was
   * not, the caller must rewind the output and encode the text as UTF-8.
   */
  #ascii(value: string, length: number): boolean {
    const out = this.#out;
    let at = out.advance(length + (length < 24 ? 1 : 2));
    const { bytes, view } = out;
    if (length >= 24) bytes[at++] = Major.TEXT | 24;
    bytes[at++] = length < 24 ? Major.TEXT | length : length;
    let bits = 0;
    let i = 0;
    for (; i + 4 <= length; i += 4) {
      const a = value.charCodeAt(i), b = value.charCodeAt(i + 1);
      const c = value.charCodeAt(i + 2), d = value.charCodeAt(i + 3);
      bits |= a | b | c | d;
      view.setInt32(at + i, a | b << 8 | c << 16 | d << 24, true);
    }
    for (; i < length; i++) bits |= bytes[at + i] = value.charCodeAt(i);
    return bits < 0x80;
  }

  /**
   * Writes a head at offset `at`, where `room` bytes were reserved before the argument was known.
   * If the head needs more bytes, the content after it is shifted toward the end of the buffer.
   */
  #rewriteHead(at: number, room: number, major: number, argument: number): void {
    const out = this.#out;
    const extra = headSize(argument) - room;
    const end = out.advance(extra);
    if (extra > 0) out.bytes.copyWithin(at + room + extra, at + room, end);
    out.position = at;
    this.#head(major, argument);
    out.position = end + extra;
  }

  /**
   * Writes a `number`. An integer that needs more than 32 bits is written as a float, so that the
   * reader can decode every 64-bit integer as a `bigint` and both types survive a round trip.
   */
  #number(value: number): void {
    if (value >>> 0 === value && !Object.is(value, -0)) this.#head(Major.UNSIGNED, value);
    else if (value < 0 && value >= -(2 ** 32) && Number.isInteger(value)) {
      this.#head(Major.NEGATIVE, -1 - value);
    } else {
      this.#byte(Simple.FLOAT64);
      this.#out.writeDouble(value);
    }
  }

  #bigint(value: bigint): void {
    const negative = value < 0n;
    const magnitude = negative ? -1n - value : value;
    if (magnitude < 2n ** 64n) {
      this.#byte((negative ? Major.NEGATIVE : Major.UNSIGNED) | 27);
      return this.#out.writeLong(magnitude);
    }
    const hex = magnitude.toString(16);
    this.#head(Major.TAG, negative ? Tag.NEGATIVE_BIGNUM : Tag.BIGNUM);
    this.#bytes(Buffer.from(hex.length % 2 === 0 ? hex : `0${hex}`, "hex"));
  }

  #head(major: number, argument: number): void {
    if (argument < 24) return this.#byte(major | argument);
    const out = this.#out;
    const size = headSize(argument);
    const at = out.advance(size);
    out.bytes[at] = major | (size === 5 ? 26 : 22 + size);
    if (size === 2) out.bytes[at + 1] = argument;
    else if (size === 3) out.view.setUint16(at + 1, argument);
    else out.view.setUint32(at + 1, argument);
  }

  #byte(byte: number): void {
    const at = this.#out.advance(1);
    this.#out.bytes[at] = byte;
  }
}
