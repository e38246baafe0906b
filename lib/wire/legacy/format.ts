// The `legacy/` folder implements messaging versions 10 and 11, which Cassandra 3 speaks. These
// versions have no frames: messages follow each other directly in the byte stream, which may be
// compressed as a whole. This file adapts that stream to the `WireFormat` interface, so that the
// rest of the library sees frames in every version. Start with `legacyFormat` below. `envelope.ts`
// has the message header, `handshake.ts` the negotiation, and `lz4_blocks.ts` the compression.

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

/**
 * Splits the unframed byte stream into the frames that the read loop expects, as in versions 12 and
 * 13. A message of up to `IDLE_BUFFER_BYTES` becomes one self-contained frame, and a larger message
 * becomes a series of frames that each hold a piece.
 */
class MessageSplitter implements FrameSource {
  readonly #buffer: ReadBuffer;
  readonly #envelope = new Envelope();
  /**
   * How many bytes of the current large message have not been returned yet, or 0 between messages.
   */
  #remainingBytes = 0;

  constructor(buffer: ReadBuffer) {
    this.#buffer = buffer;
  }

  async next(): Promise<Frame | undefined> {
    const buffer = this.#buffer;
    if (this.#remainingBytes === 0) {
      if (!await buffer.fill(1)) return undefined;
      let size;
      while ((size = this.#messageSize()) === undefined) await buffer.fill(buffer.available + 1);
      if (size <= IDLE_BUFFER_BYTES) {
        await buffer.fill(size);
        return { kind: "intact", payload: buffer.take(size), selfContained: true };
      }
      this.#remainingBytes = size;
    } else if (!await buffer.fill(Math.min(this.#remainingBytes, 4 * IDLE_BUFFER_BYTES))) {
      return undefined;
    }
    const payload = buffer.take(Math.min(this.#remainingBytes, buffer.available));
    this.#remainingBytes -= payload.length;
    return { kind: "intact", payload, selfContained: false };
  }

  /** Returns the size of the next message, or `undefined` if its envelope has not fully arrived. */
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

/** The wire format of versions 10 and 11. It has no frames, and checksums only when compressed. */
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
