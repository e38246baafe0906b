// A frame is the unit in which bytes cross a connection: a header with the length, a body of under
// 128 KiB, and usually a checksum as its trailer. A "self-contained" frame holds one or more whole
// messages. Any other frame holds one piece of a large message (one over about 64 KiB) or of a
// stream.

import { Skew, skewed, viewOf } from "../base/bytes.ts";
import { ByteWriter } from "../codec/data_output.ts";

/** How frames are protected: by a checksum, by a checksum with LZ4 compression, or not at all. */
export type Framing = "crc" | "lz4" | "unprotected";

/** All framings. The index of each is the id that stands for it in the handshake. */
export const FRAMINGS: readonly Framing[] = ["unprotected", "lz4", "crc"];

/** The most payload bytes that one frame carries. The header's length field has 17 bits. */
export const MAX_FRAME_PAYLOAD = 131071;

/** The content of a frame, without the frame's header and checksum. */
export interface FramePayload {
  /** The bytes that the frame carries, at most 131,071. */
  readonly payload: Uint8Array;
  /** True if the payload is whole messages, and false if it is a piece of a large message. */
  readonly selfContained: boolean;
}

/** A received frame in which no damage was detected. */
export interface IntactFrame extends FramePayload {
  /** Distinguishes this type from {@link CorruptFrame}. */
  readonly kind: "intact";
}

/**
 * A received frame with a valid header and a damaged body. Its payload is lost, but its length is
 * known, so the frames after it can still be read.
 */
export interface CorruptFrame {
  /** Distinguishes this type from {@link IntactFrame}. */
  readonly kind: "corrupt";
  /** The number of payload bytes that were lost. */
  readonly size: number;
  /**
   * True if the lost payload was whole messages, and false if it was a piece of a large message.
   */
  readonly selfContained: boolean;
}

/** A received frame, as output by a `FrameDecoder`. */
export type Frame = IntactFrame | CorruptFrame;

/**
 * The number of bytes that a {@link FrameBuffer} leaves before its payload for the frame header.
 */
export const HEADROOM = 8;

/** The size in bytes of a frame's trailer, which is the CRC-32 of its body. */
export const TRAILER_SIZE = 4;

/**
 * The size in bytes of a full {@link FrameBuffer}. It holds the largest frame with its header and
 * trailer, and still has room for the header of the next frame.
 */
export const FRAME_BUFFER_BYTES = MAX_FRAME_PAYLOAD + 65;

/** Returns the size in bytes of a frame's header, including the header's own checksum. */
export function headerSize(framing: Framing): number {
  return framing === "lz4" ? 8 : 6;
}

/** Returns how many bytes a frame adds to its body: the header, and the trailer if there is one. */
export function frameOverhead(framing: Framing): number {
  return headerSize(framing) + (framing === "unprotected" ? 0 : TRAILER_SIZE);
}

/**
 * A reusable buffer in which the payload of one frame is built. It leaves room before and after the
 * payload, so that the encoder can add the header and the trailer without copying the payload.
 */
export class FrameBuffer implements FramePayload {
  /** The writer that appends to the payload. */
  readonly out: ByteWriter = new ByteWriter(undefined, 0);
  selfContained = true;

  constructor(storage: Uint8Array = skewed(FRAME_BUFFER_BYTES, Skew.FRAME)) {
    this.out.bytes = storage;
    this.out.view = viewOf(storage);
  }

  /** Empties the buffer to start a new frame. */
  begin(selfContained: boolean): this {
    this.out.position = HEADROOM;
    this.selfContained = selfContained;
    return this;
  }

  /** The number of payload bytes written so far. */
  get length(): number {
    return this.out.position - HEADROOM;
  }

  get payload(): Uint8Array {
    return this.out.bytes.subarray(HEADROOM, this.out.position);
  }
}
