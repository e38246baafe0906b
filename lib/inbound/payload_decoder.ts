import type { BufferPool } from "../base/buffer_pool.ts";
import { LARGE_MESSAGE_THRESHOLD } from "../base/connection_type.ts";
import { bytes, decodeWhole, disposable, isPooled, takesPooled } from "../codec/codecs.ts";
import { ByteReader } from "../codec/data_input.ts";
import { Slab } from "../codec/slab.ts";
import type { InboundMessage } from "./inbound_message.ts";

/**
 * Small payloads are copied into common buffers, called slabs, only while the node holds fewer
 * messages than this. One small payload keeps its whole slab alive, and no permits account for that
 * memory, so this count bounds the waste.
 */
const MAX_SLAB_USERS = 320;

/**
 * Holds received payloads in their encoded form, and decodes each when its handler is about to
 * start. A decoded payload can be several times larger, so this keeps a waiting message within the
 * memory that its permits account for.
 */
export class PayloadDecoder {
  /**
   * Copies small payloads into shared buffers, called slabs, which saves an allocation for each.
   */
  readonly slab: Slab = new Slab();
  readonly #pool: BufferPool;

  constructor(pool: BufferPool) {
    this.#pool = pool;
  }

  /**
   * Turns the sharing of slabs on or off. Call it whenever `count`, the number of received messages
   * that are still arriving, waiting or being handled, changes.
   */
  setActiveCount(count: number): void {
    this.slab.sharing = count < MAX_SLAB_USERS;
  }

  /** Copies a small payload, which is the unread part of `input`, into `message.encoded`. */
  keep(message: InboundMessage, input: ByteReader): void {
    message.encoded = input.readBytes();
  }

  /**
   * Sets `message.encoded` to a buffer for a large payload, and returns it for the caller to fill.
   */
  allocate(message: InboundMessage, size: number): Uint8Array {
    return message.encoded = usesPool(message) ? this.#pool.take(size) : this.#pool.fresh(size);
  }

  /** Decodes `message.encoded` and clears that field. It throws whatever the codec throws. */
  decode(message: InboundMessage): unknown {
    const { codec } = message.verb!;
    const encoded = message.encoded!;
    if (codec === bytes || usesPool(message) && isPooled(codec)) {
      message.encoded = undefined;
      return codec === bytes ? encoded : disposable(encoded, this.#giveBack);
    }
    // The decoded value may hold views of the buffer only if the buffer is large and will not be
    // reused. Otherwise byte arrays are copied out of it.
    const copies = usesPool(message) || message.size <= LARGE_MESSAGE_THRESHOLD;
    const input = new ByteReader(encoded, message.origin.version, copies ? this.slab : undefined);
    try {
      return decodeWhole(codec, input);
    } finally {
      this.discard(message);
    }
  }

  /** Releases a message's encoded payload, if it has one. */
  discard(message: InboundMessage): void {
    if (message.encoded !== undefined && usesPool(message)) this.#pool.give(message.encoded);
    message.encoded = undefined;
  }

  readonly #giveBack = (buffer: Uint8Array): void => this.#pool.give(buffer);
}

/** Whether a message's encoded payload is in a buffer from the pool. */
function usesPool({ size, verb }: InboundMessage): boolean {
  return size > LARGE_MESSAGE_THRESHOLD && takesPooled(verb!.codec);
}
