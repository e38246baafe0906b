import type { Endpoint } from "../base/endpoint.ts";
import type { ByteReader } from "../codec/data_input.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import type { ParamRules } from "../message/params.ts";
import type { Buffers } from "./buffers.ts";
import type { Envelope, OutgoingEnvelope } from "./envelope.ts";
import type { FramePayload, Framing } from "./frame.ts";
import type { FrameSource } from "./frame_io.ts";
import type { ReadBuffer } from "./read_buffer.ts";

/** How one family of messaging versions lays out messages. */
export interface WireFormat {
  /** Writes all that comes before the payload. `from` is this node's address. */
  writeEnvelope(
    out: ByteWriter,
    message: OutgoingEnvelope,
    createdAt: number,
    expiresIn: number,
    payloadSize: number,
    from: Endpoint,
  ): void;
  /** Reads up to the payload. It throws if the message's extent cannot be told. */
  readEnvelope(input: ByteReader, envelope: Envelope, rules: ParamRules): void;
  /** A stream that puts out one chunk for each frame. */
  encoder(framing: Framing): TransformStream<FramePayload, Uint8Array>;
  /** The bytes that the encoder puts between two payloads that it does not compress. */
  gap(framing: Framing): number;
  /** The frames in a connection's bytes. */
  frames(buffer: ReadBuffer, framing: Framing, buffers: Buffers): FrameSource;
}
