import { isBytes } from "../base/bytes.ts";
import { checkChoice, invalid } from "../base/check.ts";
import { CorruptionError, ProtocolError } from "../base/errors.ts";
import { crc24, crc32 } from "./crc.ts";
import {
  type Frame,
  frameOverhead,
  type Framing,
  FRAMINGS,
  headerSize,
  TRAILER_SIZE,
} from "./frame.ts";
import { decompressBlock } from "./lz4.ts";

/**
 * Decodes a byte stream into Cassandra's frames. The input chunks may be split at any byte. A frame
 * with a damaged body is output as a corrupt frame. A damaged header, or input that ends in the
 * middle of a frame, errors the stream. As with any stream error, the frames that have not been
 * read yet are then discarded.
 *
 * A frame's payload may be a view of the input chunk, so do not overwrite a chunk while one of its
 * payloads is still in use.
 */
export class FrameDecoder extends TransformStream<Uint8Array, Frame> {
  /** Makes a decoder for one direction of one connection. */
  constructor(framing: Framing) {
    checkChoice("The framing", framing, FRAMINGS);
    // A high-water mark of 1 lets a write be transformed at once. With the default of 0, the
    // transform would wait for the next read.
    super(new Splitter(framing), undefined, { highWaterMark: 1 });
  }
}

/**
 * Returns the total size of the frame whose header starts at offset `at`, including the header and
 * the trailer. Throws if the header's checksum is wrong.
 */
export function frameSize(framing: Framing, bytes: Uint8Array, at: number): number {
  const checksumAt = at + headerSize(framing) - 3;
  if (crc24(bytes, at, checksumAt) !== read24(bytes, checksumAt)) {
    throw new CorruptionError("a frame header has a wrong checksum");
  }
  return (read24(bytes, at) & 0x1ffff) + frameOverhead(framing);
}

type Output = TransformStreamDefaultController<Frame>;

/** Finds the frame boundaries in the input chunks, and decodes each complete frame. */
class Splitter implements Transformer<Uint8Array, Frame> {
  readonly #framing: Framing;
  readonly #header: Uint8Array;
  /**
   * Collects a frame that is split across chunks. It is `#header` until the header is complete, and
   * then a new array of the frame's full size.
   */
  #partial: Uint8Array;
  /** How many bytes of `#partial` have arrived. */
  #filled = 0;

  constructor(framing: Framing) {
    this.#framing = framing;
    this.#partial = this.#header = new Uint8Array(headerSize(framing));
  }

  transform(chunk: Uint8Array, output: Output): void {
    if (!isBytes(chunk)) invalid("A chunk", "a Uint8Array", chunk);
    for (let at = 0; at < chunk.length;) at = this.#step(chunk, at, output);
  }

  flush(): void {
    if (this.#filled > 0) throw new ProtocolError("the stream ended in the middle of a frame");
  }

  /**
   * Consumes bytes from offset `at`, up to the end of one frame at most. Returns the new offset.
   */
  #step(chunk: Uint8Array, at: number, output: Output): number {
    const framing = this.#framing;
    if (this.#filled === 0 && chunk.length - at >= this.#header.length) {
      const end = at + frameSize(framing, chunk, at);
      if (end <= chunk.length) {
        output.enqueue(decode(framing, chunk, at, end));
        return end;
      }
    }
    const count = Math.min(chunk.length - at, this.#partial.length - this.#filled);
    this.#partial.set(chunk.subarray(at, at + count), this.#filled);
    this.#filled += count;
    if (this.#partial === this.#header && this.#filled === this.#header.length) {
      this.#partial = new Uint8Array(frameSize(framing, this.#header, 0));
      this.#partial.set(this.#header);
    }
    if (this.#filled === this.#partial.length) {
      output.enqueue(decode(framing, this.#partial, 0, this.#filled));
      this.#partial = this.#header;
      this.#filled = 0;
    }
    return at + count;
  }
}

/** Verifies and, if needed, decompresses the complete frame that lies from `at` up to `end`. */
function decode(framing: Framing, bytes: Uint8Array, at: number, end: number): Frame {
  const lz4 = framing === "lz4";
  const selfContained = (lz4 ? bytes[at + 4] & 4 : bytes[at + 2] & 2) !== 0;
  const start = at + headerSize(framing);
  if (framing === "unprotected") {
    return { kind: "intact", payload: bytes.subarray(start, end), selfContained };
  }
  end -= TRAILER_SIZE;
  const body = bytes.subarray(start, end);
  // In an LZ4 frame, an uncompressed length of 0 means that the body was not compressed.
  const plainLength = lz4 ? read24(bytes, at + 2) >> 1 & 0x1ffff : 0;
  if (crc32(body) === (read24(bytes, end) | bytes[end + 3] << 24) >>> 0) {
    const payload = plainLength === 0 ? body : decompressBlock(bytes, start, end, plainLength);
    if (payload !== undefined) return { kind: "intact", payload, selfContained };
  }
  return { kind: "corrupt", size: plainLength || body.length, selfContained };
}

/** Reads a 24-bit little-endian integer. */
function read24(bytes: Uint8Array, at: number): number {
  return bytes[at] | bytes[at + 1] << 8 | bytes[at + 2] << 16;
}
