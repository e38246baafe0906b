import { allocate, copy, type Region } from "../../base/bytes.ts";
import { TooLargeError } from "../../base/errors.ts";
import { type Codec, decodeWhole } from "../../codec/codecs.ts";
import type { ByteReader } from "../../codec/data_input.ts";
import { type Buffers, QUEUE_BLOCK_BYTES } from "../../wire/buffers.ts";
import { FRAME_BUFFER_BYTES, type FrameBuffer } from "../../wire/frame.ts";
import { FEED_WINDOW_BYTES, SIZE_BYTES } from "../feed.ts";

/** An idle subscription keeps storage of up to this size. Larger storage is borrowed while in use. */
const MAX_KEPT_BYTES = 2048;

const NOTHING: Region = allocate(0);

/** The bytes of a feed that have arrived, and that its loop has not yet taken as items. */
export class ItemBuffer {
  readonly #buffers: Buffers;
  readonly #maxItemBytes: number;
  /** The small storage that is kept. */
  #own: Region = NOTHING;
  /** The storage in use, which holds the bytes from `#start` to `#end`. */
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

  /** Whether `take` has an item to return, or an error to throw. */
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

  /** Decodes the first item, with `input` as the reader. */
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
        // Neither the reader nor the first bytes of the next item may keep large storage alive.
        input.open(NOTHING.bytes);
        if (this.length > 0 && size > FEED_WINDOW_BYTES) this.#move(this.length);
      }
    }
  }

  /** Drops all bytes, and gives back what was borrowed. */
  clear(): void {
    this.#giveBack(this.#storage, this.#frame);
    this.#storage = this.#own;
    this.#frame = undefined;
    this.#start = this.#end = 0;
  }

  #makeRoom(needed: number): void {
    const { bytes } = this.#storage;
    if (needed > bytes.length) return this.#move(needed);
    bytes.copyWithin(0, this.#start, this.#end);
    this.#end -= this.#start;
    this.#start = 0;
  }

  /** Moves the bytes to the front of other storage, which can hold `needed`. */
  #move(needed: number): void {
    const [storage, frame, length] = [this.#storage, this.#frame, this.length];
    this.#frame = undefined;
    if (needed <= MAX_KEPT_BYTES) {
      this.#storage = this.#own = allocate(Math.min(MAX_KEPT_BYTES, Math.max(128, 2 * needed)));
    } else if (needed <= QUEUE_BLOCK_BYTES) this.#storage = this.#buffers.blocks.take();
    else if (needed <= FRAME_BUFFER_BYTES) {
      this.#storage = (this.#frame = this.#buffers.frames.take()).out;
    } else {
      // Only an item that is larger than the window gets here. The storage grows as its bytes
      // arrive, so a peer cannot have memory allocated by merely claiming a size.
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
