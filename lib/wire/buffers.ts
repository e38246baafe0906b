import { allocate, type Region, Skew, skewed } from "../base/bytes.ts";
import { Pool } from "../base/pool.ts";
import { FRAME_BUFFER_BYTES, FrameBuffer } from "./frame.ts";

/** How many frames of a long run go through one read or write. */
export const FRAMES_PER_CALL = 5;

/** The size of the blocks that hold queued payloads. */
export const QUEUE_BLOCK_BYTES = 32 * 1024;

const BULK_BYTES = FRAMES_PER_CALL * FRAME_BUFFER_BYTES;
const MAX_BULK_BUFFERS = 16;

/** The reusable buffers that the connections of one service share. */
export class Buffers {
  readonly frames: Pool<FrameBuffer> = new Pool(() => new FrameBuffer(), 128);
  readonly blocks: Pool<Region> = new Pool(() => allocate(QUEUE_BLOCK_BYTES), 1024);
  readonly #bulk = new Pool(() => skewed(BULK_BYTES, Skew.BULK), MAX_BULK_BUFFERS);
  #lent = 0;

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
    this.blocks.clear();
    this.#bulk.clear();
  }
}
