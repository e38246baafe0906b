// The `wire/` folder turns messages into the bytes on a socket, and back, in the format of
// Cassandra's internode protocol. It opens no sockets and knows nothing of peers. docs/wire.md
// gives every layout. From the first byte of a connection onwards:
// - The handshake (`handshake.ts`) negotiates the messaging version. Two nodes of this library then
//   exchange hellos (`hello.ts`), which carry their identity and capabilities.
// - Frames (`frame.ts`) cut the byte stream into checksummed pieces of under 128 KiB. A frame holds
//   either several whole messages or one piece of a large message.
// - An envelope (`envelope.ts`) is the header of one message: its id, verb, deadline and optional
//   parameters, such as the application's headers. The payload follows the envelope.
//
// Start with `WireFormat` in `wire_format.ts`, the interface behind which all differences between
// messaging versions are hidden. This file picks the implementation for a version. Versions 10 and
// 11 (Cassandra 3) are implemented in `legacy/`.

import { isLegacy } from "../codec/versions.ts";
import { readEnvelope, writeEnvelope } from "./envelope.ts";
import { frameOverhead, type Framing } from "./frame.ts";
import { FrameEncoder } from "./frame_encoder.ts";
import { FrameReader, type FrameSource } from "./frame_io.ts";
import { legacyFormat } from "./legacy/format.ts";
import type { ReadBuffer } from "./read_buffer.ts";
import type { WireFormat } from "./wire_format.ts";

/** The format of messaging versions 12 and 13 (Cassandra 4 and 5). */
const currentFormat: WireFormat = {
  writeEnvelope,
  readEnvelope,
  encoder: (framing: Framing): FrameEncoder => new FrameEncoder(framing),
  gap: frameOverhead,
  frames: (buffer: ReadBuffer, framing: Framing): FrameSource => new FrameReader(buffer, framing),
};

/** Returns the wire format to use on a connection that has negotiated `version`. */
export function formatOf(version: number): WireFormat {
  return isLegacy(version) ? legacyFormat : currentFormat;
}
