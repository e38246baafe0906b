import { allocate, type Region, Skew, skewed } from "../base/bytes.ts";
import { ObjectPool } from "../base/object_pool.ts";
import { FRAME_BUFFER_BYTES, FrameBuffer } from "./frame.ts";

/** How many frames of a long run go through one read or write. */
export const FRAMES_PER_CALL = 9;

/** The size of the blocks that hold queued payloads. */
export const QUEUE_BLOCK_BYTES = 32 * 1024;

/** The payload that a short frame has room for. With its framing it fits a receiver's idle buffer. */
export const SHORT_FRAME_PAYLOAD = 18 * 1024;

const SHORT_FRAME_BYTES = SHORT_FRAME_PAYLOAD + 64;
const BULK_BYTES = FRAMES_PER_CALL * FRAME_BUFFER_BYTES;
const MAX_BULK_BUFFERS = 16;

/** The reusable buffers that the connections of one service share. */
export class Buffers {
  readonly frames: ObjectPool<FrameBuffer> = new ObjectPool(() => new FrameBuffer(), 128);
  readonly blocks: ObjectPool<Region> = new ObjectPool(() => allocate(QUEUE_BLOCK_BYTES), 1024);
  /** A turn that serves a thousand peers has a frame open for each. */
  readonly #short = new ObjectPool(
    () => new FrameBuffer(skewed(SHORT_FRAME_BYTES, Skew.FRAME)),
    1024,
  );
  readonly #bulk = new ObjectPool(() => skewed(BULK_BYTES, Skew.BULK), MAX_BULK_BUFFERS);
  #lent = 0;

  /** An empty, self-contained frame with room for at least `bytes`. */
  takeFrame(bytes: number): FrameBuffer {
    return (bytes <= SHORT_FRAME_PAYLOAD ? this.#short : this.frames).take().begin(true);
  }

  giveFrame(frame: FrameBuffer): void {
    (frame.out.bytes.length === SHORT_FRAME_BYTES ? this.#short : this.frames).give(frame);
  }

  /** Room for several frames. Only a few exist, so the caller must be able to do without. */
  takeBulk(): Uint8Array | undefined {
    if (this.#lent === MAX_BULK_BUFFERS) return undefined;
    this.#lent++;
    return this.#bulk.take();
  }

  /** Ends a loan. A buffer that a failed read or write may still be using is not passed. */
  giveBulk(bytes?: Uint8Array): void {
    this.#lent--;
    if (bytes !== undefined) this.#bulk.give(bytes);
  }

  clear(): void {
    this.frames.clear();
    this.#short.clear();
    this.blocks.clear();
    this.#bulk.clear();
  }
}
