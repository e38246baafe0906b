import { brand } from "../base/brand.ts";
import { type Codec, decodeWhole } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";

/** What filters and interceptors see in place of a payload or a reply whose codec is on a worker. */
export class EncodedPayload {
  static {
    brand(this, "EncodedPayload");
  }

  /** The encoding, to look at only. */
  readonly bytes: Uint8Array;
  /** The messaging version that it was written for. */
  readonly version: number;

  /** Wraps bytes that a codec wrote. An interceptor may return one as its own reply. */
  constructor(bytes: Uint8Array, version: number) {
    this.bytes = bytes;
    this.version = version;
  }

  /** Decodes it on the calling thread. It throws what the codec throws. */
  decode<T>(codec: Codec<T>): T {
    return decodeWhole(codec, new DataInput(this.bytes, this.version));
  }
}
