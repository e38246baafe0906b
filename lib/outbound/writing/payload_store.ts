import { assertInvariant } from "../../base/assert.ts";
import { QUEUE_BLOCK_BYTES as BLOCK } from "../../wire/buffers.ts";
import type { BufferPool } from "../../base/buffer_pool.ts";
import { LARGE_MESSAGE_THRESHOLD } from "../../base/connection_type.ts";
import { copy, type Region } from "../../base/bytes.ts";
import { List } from "../../base/list.ts";
import type { ObjectPool } from "../../base/object_pool.ts";
import type { OutboundMessage } from "../outbound_message.ts";
import type { BorrowedPayload } from "../payload.ts";

/**
 * The storage of a `SendQueue`: a first-in, first-out list of messages with their payloads.
 *
 * Small payloads are stored back to back in fixed-size blocks from a pool, and each large payload
 * (over about 64 KiB) gets a pooled buffer of its own. So queueing a message allocates no buffer,
 * and an empty store holds no buffer. A "position" is a byte offset in the blocks, as if they were
 * one long array.
 */
export class PayloadStore {
  /** The total size on the wire of the stored messages. */
  wireBytes = 0;
  readonly #pool: ObjectPool<Region>;
  readonly #bodies: BufferPool;
  readonly #messages = new List<OutboundMessage>();
  #blocks: Region[] = [];
  /** The position at which the first block starts, and the position for the next payload. */
  #base = 0;
  #end = 0;
  /** How many bytes in the blocks belong to messages that have not been removed. */
  #live = 0;

  constructor(pool: ObjectPool<Region>, bodies: BufferPool) {
    this.#bodies = bodies;
    this.#pool = pool;
  }

  get first(): OutboundMessage | undefined {
    return this.#messages.first;
  }

  get last(): OutboundMessage | undefined {
    return this.#messages.last;
  }

  /** Appends a message, and copies its payload into the store. */
  push(message: OutboundMessage, { array, out, length }: BorrowedPayload): void {
    message.position = this.#end;
    this.wireBytes += message.size;
    this.#messages.push(message);
    if (length > LARGE_MESSAGE_THRESHOLD) {
      return (message.body = this.#bodies.take(length)).set(array ?? out.bytes.subarray(0, length));
    }
    for (let done = 0; done < length;) {
      const at = this.#end % BLOCK;
      const count = Math.min(length - done, BLOCK - at);
      const block = this.#tail();
      if (array === undefined) copy(out, done, block, at, count);
      else block.bytes.set(count === length ? array : array.subarray(done, done + count), at);
      done += count;
      this.#end += count;
    }
    this.#live += length;
  }

  /**
   * Copies `length` bytes of a message's payload, starting at offset `from`, to `target` at `to`.
   */
  copyTo(
    { body, position }: OutboundMessage,
    from: number,
    length: number,
    target: Region,
    to: number,
  ): void {
    if (body !== undefined) return target.bytes.set(body.subarray(from, from + length), to);
    for (let offset = position + from - this.#base; length > 0;) {
      const at = offset % BLOCK;
      const count = Math.min(length, BLOCK - at);
      copy(this.#blocks[(offset - at) / BLOCK], at, target, to, count);
      offset += count;
      to += count;
      length -= count;
    }
  }

  /** Removes a message and frees its payload. This may change the other messages' positions. */
  remove(message: OutboundMessage): void {
    this.#messages.remove(message);
    if (message.body === undefined) this.#live -= message.length;
    else this.#bodies.giveWithoutDetaching(message.body);
    message.body = undefined;
    this.wireBytes -= message.size;
    const first = this.#messages.first;
    if (first === undefined) {
      assertInvariant(this.wireBytes === 0 && this.#live === 0, "an empty store counts no bytes");
      while (this.#blocks.length > 0) this.#pool.give(this.#blocks.pop()!);
      this.#base = this.#end = 0;
      return;
    }
    for (; first.position - this.#base >= BLOCK; this.#base += BLOCK) {
      this.#pool.give(this.#blocks.shift()!);
    }
    // Messages that are removed out of order leave holes, which count against no memory budget.
    // So compact once the holes exceed one block plus an eighth of the live bytes.
    if (this.#end - first.position - this.#live > this.#live / 8 + BLOCK) this.#compact();
  }

  /** Returns the block for the next byte, and adds a block if the last is full. */
  #tail(): Region {
    if (this.#end - this.#base === this.#blocks.length * BLOCK) {
      this.#blocks.push(this.#pool.take());
    }
    return this.#blocks[this.#blocks.length - 1];
  }

  /** Moves all payloads towards the start to close the holes, and frees the blocks left empty. */
  #compact(): void {
    const blocks = this.#blocks;
    let to = 0;
    for (let message = this.first; message !== undefined; message = message.next) {
      let from = message.position - this.#base;
      message.position = to;
      for (let left = message.body ? 0 : message.length; left > 0;) {
        const count = Math.min(left, BLOCK - from % BLOCK, BLOCK - to % BLOCK);
        const [source, target] = [blocks[Math.floor(from / BLOCK)], blocks[Math.floor(to / BLOCK)]];
        if (from !== to) copy(source, from % BLOCK, target, to % BLOCK, count);
        from += count;
        to += count;
        left -= count;
      }
    }
    this.#base = 0;
    this.#end = to;
    while (blocks.length > Math.ceil(to / BLOCK)) this.#pool.give(blocks.pop()!);
  }
}
