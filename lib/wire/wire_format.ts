import type { Endpoint } from "../base/endpoint.ts";
import type { ByteReader } from "../codec/data_input.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import type { ParamRules } from "../message/params.ts";
import type { Buffers } from "./buffers.ts";
import type { Envelope, OutgoingEnvelope } from "./envelope.ts";
import type { FramePayload, Framing } from "./frame.ts";
import type { FrameSource } from "./frame_io.ts";
import type { ReadBuffer } from "./read_buffer.ts";

/**
 * How messages are laid out as bytes. There are two implementations: `format.ts` has the one for
 * messaging versions 12 and 13 (Cassandra 4 and 5), and `legacy/format.ts` has the one for versions
 * 10 and 11 (Cassandra 3). The read and write loops use only this interface, so they need not know
 * which version a connection has negotiated.
 */
export interface WireFormat {
  /**
   * Writes a message's envelope, which is the header that precedes its payload. `from` is this
   * node's address, which versions 10 and 11 repeat in every envelope.
   */
  writeEnvelope(
    out: ByteWriter,
    message: OutgoingEnvelope,
    createdAt: number,
    expiresIn: number,
    payloadSize: number,
    from: Endpoint,
  ): void;
  /**
   * Reads a message's envelope into `envelope`, and leaves `input` at the start of the payload.
   * Throws if the envelope is so malformed that the end of the message cannot be found.
   */
  readEnvelope(input: ByteReader, envelope: Envelope, rules: ParamRules): void;
  /** Creates the encoder for one connection. It outputs exactly one chunk for each frame. */
  encoder(framing: Framing): TransformStream<FramePayload, Uint8Array>;
  /**
   * The number of bytes that the encoder puts between the payloads of two consecutive uncompressed
   * frames: the trailer of one frame and the header of the next.
   */
  gap(framing: Framing): number;
  /** Creates the reader that cuts the bytes arriving in `buffer` into frames. */
  frames(buffer: ReadBuffer, framing: Framing, buffers: Buffers): FrameSource;
}
