// Connects the frame encoder and decoder, which are `TransformStream`s, to a socket. Piping them
// would cost several promises and a buffer for each chunk. Instead, each frame is written to the
// stream's writable side and read back from its readable side at once.

import { EMPTY, freeIfLarge } from "../base/bytes.ts";
import { type Frame, type FramePayload, type Framing, headerSize } from "./frame.ts";
import { FrameDecoder, frameSize } from "./frame_decoder.ts";
import { type ByteSink, type ReadBuffer, writeAll } from "./read_buffer.ts";

/** Reads the frames that arrive on one connection, in order. */
export interface FrameSource {
  /**
   * Resolves to the next frame, or to `undefined` if the input ended between two frames. The
   * frame's payload is valid only until the next call, because its buffer is reused.
   */
  next(): Promise<Frame | undefined>;
}

/**
 * Ignores a rejected write to a transform stream. The same error also rejects the matching read,
 * and is handled there.
 */
function ignore(): void {}

/**
 * Reads frames from a socket's buffer through a {@link FrameDecoder}. It gives the decoder one
 * whole frame at a time, so the decoder never has to copy bytes to reassemble a frame.
 */
export class FrameReader implements FrameSource {
  readonly #buffer: ReadBuffer;
  readonly #framing: Framing;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;
  readonly #output: ReadableStreamDefaultReader<Frame>;
  /** The previous frame's payload, if decompression allocated it. The next call frees it. */
  #decompressed: Uint8Array | undefined = undefined;

  constructor(buffer: ReadBuffer, framing: Framing) {
    const decoder = new FrameDecoder(framing);
    this.#buffer = buffer;
    this.#framing = framing;
    this.#input = decoder.writable.getWriter();
    this.#output = decoder.readable.getReader();
  }

  async next(): Promise<Frame | undefined> {
    const buffer = this.#buffer;
    const header = headerSize(this.#framing);
    if (this.#decompressed !== undefined) freeIfLarge(this.#decompressed);
    this.#decompressed = undefined;
    if (buffer.available < header && !await buffer.fill(header)) return undefined;
    const size = frameSize(this.#framing, buffer.bytes, buffer.start);
    if (buffer.available < size) await buffer.fill(size);
    const decoded = this.#output.read();
    this.#input.write(buffer.take(size)).catch(ignore);
    const frame = (await decoded).value;
    if (
      this.#framing === "lz4" && frame?.kind === "intact" &&
      frame.payload.buffer !== buffer.bytes.buffer
    ) {
      this.#decompressed = frame.payload;
    }
    return frame;
  }
}

/** Writes frames to a socket, through an encoder that must output exactly one chunk per frame. */
export class FrameWriter {
  readonly #sink: ByteSink;
  readonly #input: WritableStreamDefaultWriter<FramePayload>;
  readonly #output: ReadableStreamDefaultReader<Uint8Array>;

  constructor(sink: ByteSink, encoder: TransformStream<FramePayload, Uint8Array>) {
    this.#sink = sink;
    this.#input = encoder.writable.getWriter();
    this.#output = encoder.readable.getReader();
  }

  /**
   * Writes one frame, and resolves when the sink has accepted all of it. Do not start another write
   * before then.
   */
  async write(frame: FramePayload): Promise<void> {
    const bytes = (await this.#encode(frame)).value!;
    const written = await this.#sink.write(bytes);
    if (written < bytes.length) await writeAll(this.#sink, bytes.subarray(written));
  }

  /**
   * Like `write`, for several frames. Frames that are adjacent in memory, as `FrameSupply` lays
   * them out, are passed to the sink in a single call.
   */
  async writeMany(frames: readonly FramePayload[]): Promise<void> {
    let span = EMPTY;
    for (const frame of frames) {
      const bytes = (await this.#encode(frame)).value!;
      if (bytes.buffer === span.buffer && bytes.byteOffset === span.byteOffset + span.length) {
        span = new Uint8Array(span.buffer, span.byteOffset, span.length + bytes.length);
      } else {
        await writeAll(this.#sink, span);
        span = bytes;
      }
    }
    await writeAll(this.#sink, span);
  }

  #encode(frame: FramePayload): Promise<ReadableStreamReadResult<Uint8Array>> {
    const encoded = this.#output.read();
    this.#input.write(frame).catch(ignore);
    return encoded;
  }
}
