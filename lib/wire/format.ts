// The seam between connections and bytes: all that differs between messaging versions.

import { isLegacy } from "../codec/versions.ts";
import { readEnvelope, writeEnvelope } from "./envelope.ts";
import { frameOverhead, type Framing } from "./frame.ts";
import { FrameEncoder } from "./frame_encoder.ts";
import { FrameReader, type FrameSource } from "./frame_io.ts";
import { legacyFormat } from "./legacy/format.ts";
import type { ReadBuffer } from "./read_buffer.ts";
import type { WireFormat } from "./wire_format.ts";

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
