import { ProtocolError } from "../../base/errors.ts";
import { ByteReader, EndOfInputError } from "../../codec/data_input.ts";
import type { Buffers } from "../buffers.ts";
import { Envelope } from "../envelope.ts";
import { type Frame, type FramePayload, type Framing, MAX_FRAME_PAYLOAD } from "../frame.ts";
import type { FrameSource } from "../frame_io.ts";
import { Compressor } from "../lz4.ts";
import { IDLE_BUFFER_BYTES, ReadBuffer } from "../read_buffer.ts";
import type { WireFormat } from "../wire_format.ts";
import { readLegacyEnvelope, scanLegacyEnvelope, writeLegacyEnvelope } from "./envelope.ts";
import { BlockSource, encodeBlocks } from "./lz4_blocks.ts";

/** Cuts the unframed stream into the frames that a newer peer would have sent. */
class MessageSplitter implements FrameSource {
  readonly #buffer: ReadBuffer;
  readonly #envelope = new Envelope();
  /** What is still to come of a message that is passed on in pieces. */
  #left = 0;

  constructor(buffer: ReadBuffer) {
    this.#buffer = buffer;
  }

  async next(): Promise<Frame | undefined> {
    const buffer = this.#buffer;
    if (this.#left === 0) {
      if (!await buffer.fill(1)) return undefined;
      let size;
      while ((size = this.#messageSize()) === undefined) await buffer.fill(buffer.available + 1);
      if (size <= IDLE_BUFFER_BYTES) {
        await buffer.fill(size);
        return { kind: "intact", payload: buffer.take(size), selfContained: true };
      }
      this.#left = size;
    } else if (!await buffer.fill(Math.min(this.#left, 4 * IDLE_BUFFER_BYTES))) return undefined;
    const payload = buffer.take(Math.min(this.#left, buffer.available));
    this.#left -= payload.length;
    return { kind: "intact", payload, selfContained: false };
  }

  /** The size of the next message, once its whole envelope is here. */
  #messageSize(): number | undefined {
    const { bytes, start, end } = this.#buffer;
    const input = new ByteReader(bytes.subarray(start, end));
    try {
      scanLegacyEnvelope(input, this.#envelope);
      return input.position + this.#envelope.payloadSize;
    } catch (error) {
      if (!(error instanceof EndOfInputError)) throw error;
      if (end - start < MAX_FRAME_PAYLOAD) return undefined;
      throw new ProtocolError("an envelope is 128 KiB or more");
    }
  }
}

/** Versions 10 and 11: no frames, and a checksum only where there is compression. */
export const legacyFormat: WireFormat = {
  writeEnvelope: writeLegacyEnvelope,
  readEnvelope: readLegacyEnvelope,
  encoder(framing: Framing): TransformStream<FramePayload, Uint8Array> {
    const compressor = framing === "lz4" ? new Compressor() : undefined;
    return new TransformStream({
      transform: ({ payload }, output) =>
        output.enqueue(compressor ? encodeBlocks(payload, compressor) : payload),
    });
  },
  gap: (): number => 0,
  frames: (buffer: ReadBuffer, framing: Framing, buffers: Buffers): FrameSource =>
    new MessageSplitter(
      framing === "lz4" ? new ReadBuffer(new BlockSource(buffer), buffers) : buffer,
    ),
};
