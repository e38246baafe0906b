import { assertInvariant } from "../base/assert.ts";
import { allocate, type Region, Skew, skewed } from "../base/bytes.ts";
import { ObjectPool } from "../base/object_pool.ts";
import { FRAME_BUFFER_BYTES, FrameBuffer } from "./frame.ts";

/**
 * How many full frames one socket read or write can carry during a large transfer. Batching frames
 * saves system calls. Nine frames hold a payload of 1 MiB with its envelope, which eight do not.
 */
export const FRAMES_PER_CALL = 9;

/** The size in bytes of the pooled blocks in which send queues store their encoded payloads. */
export const QUEUE_BLOCK_BYTES = 32 * 1024;

/**
 * The most payload bytes that a short frame holds. A short frame, with its header and trailer, fits
 * in the small buffer that every receiving connection keeps (`IDLE_BUFFER_BYTES`), so the receiver
 * need not borrow a larger buffer to read it.
 */
export const SHORT_FRAME_PAYLOAD = 18 * 1024;

/** The size of a short frame's buffer: the payload, and room for the header and the trailer. */
const SHORT_FRAME_BYTES = SHORT_FRAME_PAYLOAD + 64;
/** The size of a bulk buffer, which holds all the frames of one batched read or write. */
const BULK_BYTES = FRAMES_PER_CALL * FRAME_BUFFER_BYTES;
/** How many bulk buffers may be on loan at once. This caps their memory at about 18 MiB. */
const MAX_BULK_BUFFERS = 16;

/** The pools of reusable buffers that all connections of one service share. */
export class Buffers {
  /** Buffers that each hold one frame of the largest size. */
  readonly frames: ObjectPool<FrameBuffer> = new ObjectPool(() => new FrameBuffer(), 128);
  /** Blocks in which send queues store their encoded payloads. */
  readonly blocks: ObjectPool<Region> = new ObjectPool(() => allocate(QUEUE_BLOCK_BYTES), 1024);
  /**
   * Buffers for short frames. A node that writes to a thousand peers in one event-loop iteration
   * has a frame open for each peer, and full-size buffers for all of them would take 128 MiB.
   */
  readonly #shortFrames = new ObjectPool(
    () => new FrameBuffer(skewed(SHORT_FRAME_BYTES, Skew.FRAME)),
    1024,
  );
  readonly #bulk = new ObjectPool(() => skewed(BULK_BYTES, Skew.BULK), MAX_BULK_BUFFERS);
  #bulkOnLoan = 0;

  /**
   * Takes an empty frame from a pool, to hold whole messages. It is a short frame if `bytes` of
   * payload fit in one, and otherwise a frame of the largest size.
   */
  takeFrame(bytes: number): FrameBuffer {
    return (bytes <= SHORT_FRAME_PAYLOAD ? this.#shortFrames : this.frames).take().begin(true);
  }

  /** Returns a frame from `takeFrame` to the pool that it came from. */
  giveFrame(frame: FrameBuffer): void {
    (frame.out.bytes.length === SHORT_FRAME_BYTES ? this.#shortFrames : this.frames).give(frame);
  }

  /**
   * Borrows a bulk buffer, which has room for `FRAMES_PER_CALL` frames. Returns `undefined` if all
   * bulk buffers are on loan, and the caller must then work with one buffer per frame.
   */
  takeBulk(): Uint8Array | undefined {
    if (this.#bulkOnLoan === MAX_BULK_BUFFERS) return undefined;
    this.#bulkOnLoan++;
    return this.#bulk.take();
  }

  /**
   * Ends the loan of a bulk buffer. Omit `bytes` if a failed read or write may still be using the
   * buffer. The buffer is then left to the garbage collector instead of being reused.
   */
  giveBulk(bytes?: Uint8Array): void {
    assertInvariant(this.#bulkOnLoan > 0, "each loan of a bulk buffer ends only once");
    this.#bulkOnLoan--;
    if (bytes !== undefined) this.#bulk.give(bytes);
  }

  /** Drops the idle buffers of every pool, so that their memory can be collected. */
  clear(): void {
    this.frames.clear();
    this.#shortFrames.clear();
    this.blocks.clear();
    this.#bulk.clear();
  }
}
