import type { BufferPool } from "../base/buffer_pool.ts";
import { LARGE_MESSAGE_THRESHOLD } from "../base/connection_type.ts";
import { bytes, decodeWhole, disposable, isPooled, takesPooled } from "../codec/codecs.ts";
import { ByteReader } from "../codec/data_input.ts";
import { Slab } from "../codec/slab.ts";
import type { InboundMessage } from "./inbound_message.ts";

/** A message that waits keeps its whole slab alive, which no permit pays for. So only this many may. */
const MAX_SLAB_USERS = 320;

/**
 * Holds received payloads in their encoded form, and decodes each when its handler is about to
 * start. A waiting message therefore takes no more memory than its permits say.
 */
export class PayloadDecoder {
  /** Makes the copies of small payloads. */
  readonly slab: Slab = new Slab();
  readonly #pool: BufferPool;

  constructor(pool: BufferPool) {
    this.#pool = pool;
  }

  /** Tells it how many messages the node holds. */
  onActive(count: number): void {
    this.slab.sharing = count < MAX_SLAB_USERS;
  }

  /** Keeps a copy of a small payload, which is what is left of `input`. */
  keep(message: InboundMessage, input: ByteReader): void {
    message.encoded = input.readBytes();
  }

  /** Makes the buffer for a large payload, which the caller must fill. */
  allocate(message: InboundMessage, size: number): Uint8Array {
    return message.encoded = usesPool(message) ? this.#pool.take(size) : this.#pool.fresh(size);
  }

  /** Decodes a payload that was kept or allocated. It throws what the codec throws. */
  decode(message: InboundMessage): unknown {
    const { codec } = message.verb!;
    const encoded = message.encoded!;
    if (codec === bytes || usesPool(message) && isPooled(codec)) {
      message.encoded = undefined;
      return codec === bytes ? encoded : disposable(encoded, this.#giveBack);
    }
    // Only a large buffer that will not be used again may lend parts of itself to the payload.
    const copies = usesPool(message) || message.size <= LARGE_MESSAGE_THRESHOLD;
    const input = new ByteReader(encoded, message.origin.version, copies ? this.slab : undefined);
    try {
      return decodeWhole(codec, input);
    } finally {
      this.discard(message);
    }
  }

  /** Lets go of a message's encoded payload, if it has one. */
  discard(message: InboundMessage): void {
    if (message.encoded !== undefined && usesPool(message)) this.#pool.give(message.encoded);
    message.encoded = undefined;
  }

  readonly #giveBack = (buffer: Uint8Array): void => this.#pool.give(buffer);
}

/** Whether a message's encoded payload lies in a buffer from the pool. */
function usesPool({ size, verb }: InboundMessage): boolean {
  return size > LARGE_MESSAGE_THRESHOLD && takesPooled(verb!.codec);
}
