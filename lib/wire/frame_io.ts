// Drives the frame streams over a connection. Piping would cost several promises and a buffer for
// each chunk, so each frame is written to its stream and read back at once.

import { EMPTY, freeIfLarge } from "../base/bytes.ts";
import { type Frame, type FramePayload, type Framing, headerSize } from "./frame.ts";
import { FrameDecoder, frameSize } from "./frame_decoder.ts";
import { type ByteSink, type ReadBuffer, writeAll } from "./read_buffer.ts";

/** The frames of a connection. */
export interface FrameSource {
  /** The next frame, which is valid until the next call; `undefined` at a clean end. */
  next(): Promise<Frame | undefined>;
}

/** A stream's error also reaches its reader, which is where it is handled. */
function ignore(): void {}

/** Reads frames through a {@link FrameDecoder}. It passes whole frames, which need no copy. */
export class FrameReader implements FrameSource {
  readonly #buffer: ReadBuffer;
  readonly #framing: Framing;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;
  readonly #output: ReadableStreamDefaultReader<Frame>;
  /** The last payload, if decompression has made a buffer for it. */
  #expanded: Uint8Array | undefined = undefined;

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
    if (this.#expanded !== undefined) freeIfLarge(this.#expanded);
    this.#expanded = undefined;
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
      this.#expanded = frame.payload;
    }
    return frame;
  }
}

/** Writes frames through an encoder that puts out one chunk for each. */
export class FrameWriter {
  readonly #sink: ByteSink;
  readonly #input: WritableStreamDefaultWriter<FramePayload>;
  readonly #output: ReadableStreamDefaultReader<Uint8Array>;

  constructor(sink: ByteSink, encoder: TransformStream<FramePayload, Uint8Array>) {
    this.#sink = sink;
    this.#input = encoder.writable.getWriter();
    this.#output = encoder.readable.getReader();
  }

  /** Resolves when the sink has the whole frame. Writes must not overlap. */
  async write(frame: FramePayload): Promise<void> {
    const bytes = (await this.#encode(frame)).value!;
    const written = await this.#sink.write(bytes);
    if (written < bytes.length) await writeAll(this.#sink, bytes.subarray(written));
  }

  /** Like `write`. Frames that lie end to end in memory share a call to the sink. */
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
