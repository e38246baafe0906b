import { freeIfLarge, isBytes } from "../base/bytes.ts";
import { checkChoice, checkInteger, invalid } from "../base/check.ts";
import { crc24, crc32 } from "./crc.ts";
import {
  FrameBuffer,
  type FramePayload,
  type Framing,
  FRAMINGS,
  headerSize,
  HEADROOM,
  MAX_FRAME_PAYLOAD,
  TRAILER_SIZE,
} from "./frame.ts";
import { Compressor } from "./lz4.ts";

/**
 * Encodes payloads as Cassandra's frames. It outputs one chunk of bytes for each frame.
 *
 * ```ts
 * import { FrameDecoder, FrameEncoder } from "@internode/messaging";
 *
 * const frames = ReadableStream.from([{ payload: new Uint8Array(100), selfContained: true }])
 *   .pipeThrough(new FrameEncoder("lz4"))
 *   .pipeThrough(new FrameDecoder("lz4"));
 * for await (const frame of frames) console.log(frame.kind);
 * ```
 */
export class FrameEncoder extends TransformStream<FramePayload, Uint8Array> {
  /** Makes an encoder for one direction of one connection. */
  constructor(framing: Framing) {
    checkChoice("The framing", framing, FRAMINGS);
    const compressor = framing === "lz4" ? new Compressor() : undefined;
    super(
      { transform: (frame, output) => output.enqueue(encode(frame, framing, compressor)) },
      undefined,
      // A high-water mark of 1 lets a write be transformed at once. With the default of 0, the
      // transform would wait for the next read.
      { highWaterMark: 1 },
    );
  }
}

/**
 * Returns the bytes of one frame. A `FrameBuffer` is encoded in place, in the room that it leaves
 * around its payload. Any other payload is copied into a new array.
 */
function encode(
  frame: FramePayload,
  framing: Framing,
  compressor: Compressor | undefined,
): Uint8Array {
  const { payload, selfContained } = frame;
  if (!isBytes(payload)) invalid("A frame's payload", "a Uint8Array", payload);
  checkInteger("The length of a frame's payload", payload.length, 0, MAX_FRAME_PAYLOAD);
  const body = compressor?.compress(payload) ?? payload;
  const inPlace = frame instanceof FrameBuffer;
  const bytes = inPlace ? frame.out.bytes : new Uint8Array(HEADROOM + body.length + TRAILER_SIZE);
  if (!inPlace || body !== payload) bytes.set(body, HEADROOM);

  const start = HEADROOM - headerSize(framing);
  const flag = selfContained ? 1 : 0;
  if (compressor === undefined) writeLittleEndian(bytes, start, 3, body.length | flag << 17);
  else {
    const plainLength = body === payload ? 0 : payload.length;
    writeLittleEndian(bytes, start, 4, body.length | plainLength << 17);
    bytes[start + 4] = plainLength >> 15 | flag << 2;
  }
  writeLittleEndian(bytes, HEADROOM - 3, 3, crc24(bytes, start, HEADROOM - 3));

  const end = HEADROOM + body.length;
  if (framing === "unprotected") return bytes.subarray(start, end);
  writeLittleEndian(bytes, end, TRAILER_SIZE, crc32(body));
  if (body !== payload) freeIfLarge(body);
  return bytes.subarray(start, end + TRAILER_SIZE);
}

function writeLittleEndian(bytes: Uint8Array, at: number, size: number, value: number): void {
  for (let i = 0; i < size; i++) bytes[at + i] = value >>> 8 * i;
}
