import { Skew, skewed, viewOf } from "../base/bytes.ts";
import { ByteWriter } from "../codec/data_output.ts";

/** How frames are protected: by a checksum, by a checksum with LZ4 compression, or not at all. */
export type Framing = "crc" | "lz4" | "unprotected";

/** The framings, in the order of their ids in the handshake. */
export const FRAMINGS: readonly Framing[] = ["unprotected", "lz4", "crc"];

/** The most bytes that one frame carries. */
export const MAX_FRAME_PAYLOAD = 131071;

/** The content of a frame. */
export interface FramePayload {
  /** At most 131,071 bytes. */
  readonly payload: Uint8Array;
  /** True for whole messages, false for a piece of a large one. */
  readonly selfContained: boolean;
}

/** A frame that arrived as it was sent. */
export interface IntactFrame extends FramePayload {
  /** Tells it from a {@link CorruptFrame}. */
  readonly kind: "intact";
}

/** A frame with a good header and a damaged body. The frames after it can still be read. */
export interface CorruptFrame {
  /** Tells it from an {@link IntactFrame}. */
  readonly kind: "corrupt";
  /** The bytes of payload that were lost. */
  readonly size: number;
  /** True for whole messages, false for a piece of a large one. */
  readonly selfContained: boolean;
}

/** What a `FrameDecoder` puts out. */
export type Frame = IntactFrame | CorruptFrame;

/** The room before a payload, enough for any header. */
export const HEADROOM = 8;

/** The size of a frame's trailer. */
export const TRAILER_SIZE = 4;

/** The size of a {@link FrameBuffer}: any frame, and the header of the next. */
export const FRAME_BUFFER_BYTES = MAX_FRAME_PAYLOAD + 65;

/** The size of a frame's header, checksum included. */
export function headerSize(framing: Framing): number {
  return framing === "lz4" ? 8 : 6;
}

/** What a frame adds to its body: the header, and any trailer. */
export function frameOverhead(framing: Framing): number {
  return headerSize(framing) + (framing === "unprotected" ? 0 : TRAILER_SIZE);
}

/** A reusable payload with room around it, so that it can be framed where it lies. */
export class FrameBuffer implements FramePayload {
  readonly out: ByteWriter = new ByteWriter(undefined, 0);
  selfContained = true;

  constructor(storage: Uint8Array = skewed(FRAME_BUFFER_BYTES, Skew.FRAME)) {
    this.out.bytes = storage;
    this.out.view = viewOf(storage);
  }

  /** Empties the buffer. */
  begin(selfContained: boolean): this {
    this.out.position = HEADROOM;
    this.selfContained = selfContained;
    return this;
  }

  get length(): number {
    return this.out.position - HEADROOM;
  }

  get payload(): Uint8Array {
    return this.out.bytes.subarray(HEADROOM, this.out.position);
  }
}
