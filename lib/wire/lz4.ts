// Deno imports the library's WebAssembly with no permission. The npm package has it embedded.
import { compress, decompress } from "lz4-wasm/lz4_wasm.js";

/** The library puts the plain length, 32 bits little-endian, before each raw block. */
const PREFIX = 4;
/** Below this, compressing costs more time than the bytes that it could save. */
const MIN_COMPRESSED_BYTES = 512;
const MAX_FRAMES_SKIPPED = 64;

/** Compresses the frames of one connection, and tries less often while they do not shrink. */
export class Compressor {
  #skip = 0;
  #nextSkip = 0;

  /** Returns a raw LZ4 block that is smaller than `plain`, or `undefined` to store it as it is. */
  compress(plain: Uint8Array): Uint8Array | undefined {
    if (plain.length < MIN_COMPRESSED_BYTES) return undefined;
    if (this.#skip > 0) {
      this.#skip--;
      return undefined;
    }
    const block = compress(plain).subarray(PREFIX);
    const worthwhile = block.length < plain.length - (plain.length >> 4);
    this.#skip = worthwhile ? 0 : this.#nextSkip;
    this.#nextSkip = worthwhile ? 0 : Math.min(MAX_FRAMES_SKIPPED, 2 * this.#nextSkip + 1);
    return block.length < plain.length ? block : undefined;
  }
}

/**
 * Expands the raw block at `start` to `end`, or returns `undefined` unless it holds exactly `length`
 * bytes. The four bytes before `start` are borrowed for the length, which saves a copy.
 */
export function expand(
  bytes: Uint8Array,
  start: number,
  end: number,
  length: number,
): Uint8Array | undefined {
  if (plainLength(bytes, start, end) !== length) return undefined;
  const prefixed = bytes.subarray(start - PREFIX, end);
  const view = new DataView(prefixed.buffer, prefixed.byteOffset, PREFIX);
  const borrowed = view.getUint32(0);
  view.setUint32(0, length, true);
  try {
    return decompress(prefixed);
  } catch {
    return undefined;
  } finally {
    view.setUint32(0, borrowed);
  }
}

/**
 * The length that a block expands to, or -1 if it is malformed. The WebAssembly decoder trusts its
 * input, and a bad block could make it trap or copy another message's bytes.
 */
function plainLength(bytes: Uint8Array, at: number, end: number): number {
  let total = 0;
  while (at < end) {
    const token = bytes[at++];
    let literals = token >> 4;
    for (let more = literals === 15; more && at < end; more = bytes[at++] === 255) {
      literals += bytes[at];
    }
    at += literals;
    total += literals;
    if (at + 2 > end) return at === end ? total : -1;
    const distance = bytes[at] | bytes[at + 1] << 8;
    if (distance === 0 || distance > total) return -1;
    at += 2;
    total += (token & 15) + 4;
    for (let more = (token & 15) === 15; more && at < end; more = bytes[at++] === 255) {
      total += bytes[at];
    }
  }
  return -1;
}
