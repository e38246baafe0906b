// The seam between connections and bytes: all that differs between messaging versions.

import type { Endpoint } from "../base/endpoint.ts";
import type { ByteReader } from "../codec/data_input.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import { isLegacy } from "../codec/versions.ts";
import type { ParamRules } from "../message/params.ts";
import type { Buffers } from "./buffers.ts";
import { type Envelope, type OutgoingEnvelope, readEnvelope, writeEnvelope } from "./envelope.ts";
import { frameOverhead, type FramePayload, type Framing } from "./frame.ts";
import { FrameEncoder } from "./frame_encoder.ts";
import { FrameReader, type FrameSource } from "./frame_io.ts";
import { legacyFormat } from "./legacy/format.ts";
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

const currentFormat: WireFormat = {
  writeEnvelope,
  readEnvelope,
  encoder: (framing: Framing): FrameEncoder => new FrameEncoder(framing),
  gap: frameOverhead,
  frames: (buffer: ReadBuffer, framing: Framing): FrameSource => new FrameReader(buffer, framing),
};

/** The format of a messaging version. */
export function formatOf(version: number): WireFormat {
  return isLegacy(version) ? legacyFormat : currentFormat;
}
