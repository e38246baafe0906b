import { allocate, copy, type Region } from "../../base/bytes.ts";
import { TooLargeError } from "../../base/errors.ts";
import { type Codec, decodeWhole } from "../../codec/codecs.ts";
import type { ByteReader } from "../../codec/data_input.ts";
import { type Buffers, QUEUE_BLOCK_BYTES } from "../../wire/buffers.ts";
import { FRAME_BUFFER_BYTES, type FrameBuffer } from "../../wire/frame.ts";
import { FEED_WINDOW_BYTES, SIZE_BYTES } from "../feed.ts";

/**
 * An empty buffer keeps storage of up to this size, so that a subscription that is waiting for
 * items uses little memory. Larger storage is held only while there are bytes in it.
 */
const MAX_KEPT_BYTES = 2048;

const NOTHING: Region = allocate(0);

/**
 * Holds the bytes of a feed that have arrived at the subscriber, until the application takes them
 * as items. An item may arrive in several pieces.
 */
export class ItemBuffer {
  readonly #buffers: Buffers;
  readonly #maxItemBytes: number;
  /** The small storage that is kept while the buffer is empty. */
  #own: Region = NOTHING;
  /** The storage in use. The buffered bytes lie between `#start` and `#end`. */
  #storage: Region = NOTHING;
  /** The pooled frame that `#storage` belongs to, if any. */
  #frame: FrameBuffer | undefined;
  #start = 0;
  #end = 0;

  constructor(buffers: Buffers, maxItemBytes: number) {
    this.#buffers = buffers;
    this.#maxItemBytes = maxItemBytes;
  }

  get length(): number {
    return this.#end - this.#start;
  }

  /** Whether `take` may be called: the first item is complete, or its size is over the limit. */
  get hasItem(): boolean {
    const room = this.#end - this.#start - SIZE_BYTES;
    if (room < 0) return false;
    const size = this.#storage.view.getUint32(this.#start);
    return size <= room || size > this.#maxItemBytes;
  }

  append(source: Region, at: number, length: number): void {
    if (this.#end + length > this.#storage.bytes.length) this.#makeRoom(this.length + length);
    copy(source, at, this.#storage, this.#end, length);
    this.#end += length;
  }

  /** Removes the first item, and decodes it with `input` as the reader. `hasItem` must be true. */
  take<Item>(codec: Codec<Item>, input: ByteReader): Item {
    const { bytes, view } = this.#storage;
    const size = view.getUint32(this.#start);
    if (size > this.#maxItemBytes) {
      throw new TooLargeError("it is larger than limits.maxMessageBytes");
    }
    input.bytes = bytes;
    input.view = view;
    input.position = this.#start + SIZE_BYTES;
    input.end = this.#start = input.position + size;
    try {
      return decodeWhole(codec, input);
    } finally {
      if (this.#start === this.#end) this.clear();
      if (bytes.length > FRAME_BUFFER_BYTES) {
        // The storage was allocated for a large item, and should now be garbage-collected. So the
        // reader must not point to it, and any bytes of the next item move to smaller storage.
        input.open(NOTHING.bytes);
        if (this.length > 0 && size > FEED_WINDOW_BYTES) this.#move(this.length);
      }
    }
  }

  /** Drops all buffered bytes, and returns pooled storage to its pool. */
  clear(): void {
    this.#giveBack(this.#storage, this.#frame);
    this.#storage = this.#own;
    this.#frame = undefined;
    this.#start = this.#end = 0;
  }

  /**
   * Makes room for `needed` bytes in all, by moving the bytes to the front or to larger storage.
   */
  #makeRoom(needed: number): void {
    const { bytes } = this.#storage;
    if (needed > bytes.length) return this.#move(needed);
    bytes.copyWithin(0, this.#start, this.#end);
    this.#end -= this.#start;
    this.#start = 0;
  }

  /** Moves the buffered bytes to the front of new storage that can hold `needed` bytes. */
  #move(needed: number): void {
    const [storage, frame, length] = [this.#storage, this.#frame, this.length];
    this.#frame = undefined;
    if (needed <= MAX_KEPT_BYTES) {
      this.#storage = this.#own = allocate(Math.min(MAX_KEPT_BYTES, Math.max(128, 2 * needed)));
    } else if (needed <= QUEUE_BLOCK_BYTES) this.#storage = this.#buffers.blocks.take();
    else if (needed <= FRAME_BUFFER_BYTES) {
      this.#storage = (this.#frame = this.#buffers.frames.take()).out;
    } else {
      // Only an item that is larger than the flow-control window needs this much. The storage grows
      // in steps as the bytes arrive, so a peer cannot cause a large allocation by merely claiming
      // a size.
      const whole = SIZE_BYTES + storage.view.getUint32(this.#start) + FEED_WINDOW_BYTES;
      this.#storage = allocate(Math.max(needed, Math.min(8 * needed, whole)));
    }
    copy(storage, this.#start, this.#storage, 0, length);
    this.#start = 0;
    this.#end = length;
    this.#giveBack(storage, frame);
  }

  #giveBack(storage: Region, frame: FrameBuffer | undefined): void {
    if (frame !== undefined) this.#buffers.frames.give(frame);
    else if (storage.bytes.length === QUEUE_BLOCK_BYTES) this.#buffers.blocks.give(storage);
  }
}
