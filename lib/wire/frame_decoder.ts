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
import { expand } from "./lz4.ts";

/**
 * Turns bytes, cut anywhere, into Cassandra's frames. A damaged body comes out as a corrupt frame.
 * A damaged header, or an end in mid-frame, errors the stream, which like any stream error
 * discards the frames that were not read yet.
 *
 * A payload may be a view of the chunk that it came in, so do not reuse a chunk while it is needed.
 */
export class FrameDecoder extends TransformStream<Uint8Array, Frame> {
  /** Makes a decoder for one direction of one connection. */
  constructor(framing: Framing) {
    checkChoice("The framing", framing, FRAMINGS);
    // With room for one, a write is transformed at once instead of after the next read.
    super(new Splitter(framing), undefined, { highWaterMark: 1 });
  }
}

/** The size of the whole frame whose header is at `at`. It throws if the header is damaged. */
export function frameSize(framing: Framing, bytes: Uint8Array, at: number): number {
  const checksumAt = at + headerSize(framing) - 3;
  if (crc24(bytes, at, checksumAt) !== read24(bytes, checksumAt)) {
    throw new CorruptionError("a frame header has a wrong checksum");
  }
  return (read24(bytes, at) & 0x1ffff) + frameOverhead(framing);
}

type Output = TransformStreamDefaultController<Frame>;

class Splitter implements Transformer<Uint8Array, Frame> {
  readonly #framing: Framing;
  readonly #header: Uint8Array;
  /** Where a frame that is cut collects: first the header alone, then an array of its full size. */
  #partial: Uint8Array;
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

function decode(framing: Framing, bytes: Uint8Array, at: number, end: number): Frame {
  const lz4 = framing === "lz4";
  const selfContained = (lz4 ? bytes[at + 4] & 4 : bytes[at + 2] & 2) !== 0;
  const start = at + headerSize(framing);
  if (framing === "unprotected") {
    return { kind: "intact", payload: bytes.subarray(start, end), selfContained };
  }
  end -= TRAILER_SIZE;
  const body = bytes.subarray(start, end);
  // A length of 0 marks a body that is stored as it is.
  const plainLength = lz4 ? read24(bytes, at + 2) >> 1 & 0x1ffff : 0;
  if (crc32(body) === (read24(bytes, end) | bytes[end + 3] << 24) >>> 0) {
    const payload = plainLength === 0 ? body : expand(bytes, start, end, plainLength);
    if (payload !== undefined) return { kind: "intact", payload, selfContained };
  }
  return { kind: "corrupt", size: plainLength || body.length, selfContained };
}

function read24(bytes: Uint8Array, at: number): number {
  return bytes[at] | bytes[at + 1] << 8 | bytes[at + 2] << 16;
}
