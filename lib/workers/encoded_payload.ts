import { brand } from "../base/brand.ts";
import { type Codec, decodeWhole } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";

/**
 * A payload or a reply of a worker's verb, still encoded. Filters and interceptors see this instead
 * of the decoded value, because they run on the main thread and the verb's codecs are on the
 * worker.
 */
export class EncodedPayload {
  static {
    brand(this, "EncodedPayload");
  }

  /** The encoded bytes. Do not modify them. */
  readonly bytes: Uint8Array;
  /** The messaging version that the bytes were encoded for. */
  readonly version: number;

  /** Wraps bytes that a codec wrote. An interceptor may return the result as its own reply. */
  constructor(bytes: Uint8Array, version: number) {
    this.bytes = bytes;
    this.version = version;
  }

  /** Decodes the bytes on the calling thread. It throws whatever the codec throws. */
  decode<T>(codec: Codec<T>): T {
    return decodeWhole(codec, new DataInput(this.bytes, this.version));
  }
}
