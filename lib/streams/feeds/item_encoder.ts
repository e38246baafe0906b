import { EMPTY, type Region, viewOf } from "../../base/bytes.ts";
import type { Codec } from "../../codec/codecs.ts";
import { ByteWriter } from "../../codec/data_output.ts";
import { encodeWithin, SIZE_BYTES } from "../feed.ts";

/** The encoder keeps its buffer for the next item if it is no larger than this. */
const MAX_KEPT_BYTES = 256 << 10;

const NO_VIEW = viewOf(EMPTY);

/**
 * Encodes the items of all of a service's feeds in one buffer, so that no feed needs a buffer of
 * its own.
 */
export class ItemEncoder {
  /** The largest size of an encoded item, in bytes. */
  readonly limit: number;
  readonly #out = new ByteWriter();

  constructor(limit: number) {
    this.limit = limit;
  }

  /**
   * Encodes an item, and returns the shared writer, which then holds the item's size followed by
   * its bytes. The caller must call `keep` or `discard` before the next item is encoded. An error
   * of the codec is rethrown.
   */
  encode(codec: Codec<unknown>, item: unknown, version: number): ByteWriter {
    const out = this.#out;
    out.wireVersion = version;
    out.position = 0;
    out.limit = Infinity;
    out.advance(SIZE_BYTES);
    try {
      encodeWithin(codec, item, out, this.limit);
    } catch (error) {
      this.discard();
      throw error;
    }
    out.view.setUint32(0, out.position - SIZE_BYTES);
    return out;
  }

  /**
   * Returns the last item's bytes from offset `at` on, in memory that the encoder will not reuse.
   */
  keep(at: number): Region {
    const { bytes: all, position } = this.#out;
    const bytes = all.length > MAX_KEPT_BYTES
      ? all.subarray(at, position)
      : all.slice(at, position);
    this.discard();
    return { bytes, view: viewOf(bytes) };
  }

  /**
   * Declares that the last item is no longer needed, and frees the buffer if it has grown large.
   */
  discard(): void {
    const out = this.#out;
    if (out.bytes.length <= MAX_KEPT_BYTES) return;
    out.bytes = EMPTY;
    out.view = NO_VIEW;
  }
}
