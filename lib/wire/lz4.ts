// LZ4 block compression for frames, on top of the `lz4-wasm` package.

// Deno loads this module's WebAssembly as an import, which needs no read permission. The npm build
// of this library embeds the WebAssembly instead.
import { compress, decompress } from "lz4-wasm/lz4_wasm.js";

/**
 * The size of the prefix that `lz4-wasm` writes and expects before each raw block: the uncompressed
 * length, as 32 bits little-endian. The prefix is not sent on the wire.
 */
const LENGTH_PREFIX_BYTES = 4;
/** A payload of fewer bytes is sent uncompressed, because the saving is not worth the time. */
const MIN_COMPRESSED_BYTES = 512;
/** The most frames that are sent uncompressed between two attempts to compress. */
const MAX_FRAMES_SKIPPED = 64;

/**
 * Compresses the frames of one connection. While frames shrink by less than a sixteenth, it backs
 * off exponentially and skips frames, so that incompressible data costs little CPU time.
 */
export class Compressor {
  /** How many more frames to leave uncompressed before the next attempt. */
  #framesToSkip = 0;
  /** How many frames to skip if the next attempt also saves too little. */
  #nextBackoff = 0;

  /**
   * Returns a raw LZ4 block that is smaller than `plain`, or `undefined` if `plain` should be sent
   * uncompressed.
   */
  compress(plain: Uint8Array): Uint8Array | undefined {
    if (plain.length < MIN_COMPRESSED_BYTES) return undefined;
    if (this.#framesToSkip > 0) {
      this.#framesToSkip--;
      return undefined;
    }
    const block = compress(plain).subarray(LENGTH_PREFIX_BYTES);
    const worthwhile = block.length < plain.length - (plain.length >> 4);
    this.#framesToSkip = worthwhile ? 0 : this.#nextBackoff;
    this.#nextBackoff = worthwhile ? 0 : Math.min(MAX_FRAMES_SKIPPED, 2 * this.#nextBackoff + 1);
    return block.length < plain.length ? block : undefined;
  }
}

/**
 * Decompresses the raw LZ4 block that lies from `start` up to `end`. Returns `undefined` if the
 * block is malformed or does not decompress to exactly `length` bytes.
 *
 * The four bytes before `start` must exist. They are overwritten with the length prefix that
 * `lz4-wasm` expects and then restored, which avoids copying the block.
 */
export function decompressBlock(
  bytes: Uint8Array,
  start: number,
  end: number,
  length: number,
): Uint8Array | undefined {
  if (plainLength(bytes, start, end) !== length) return undefined;
  const prefixed = bytes.subarray(start - LENGTH_PREFIX_BYTES, end);
  const view = new DataView(prefixed.buffer, prefixed.byteOffset, LENGTH_PREFIX_BYTES);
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
 * Validates a block and returns its uncompressed length, or -1 if it is malformed. The WebAssembly
 * decoder does not validate its input: a bad block could make it trap, or copy bytes of an earlier
 * message out of its memory.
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
