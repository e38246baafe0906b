import { markAsUntransferable } from "node:worker_threads";
import { allocate, copy, MAY_SHARE_BUFFERS, type Region } from "../base/bytes.ts";

const SLAB_BYTES = 8192;
const MAX_SHARED_BYTES = MAY_SHARE_BUFFERS ? 2048 : -1;

/**
 * Makes copies that a handler may keep. An `ArrayBuffer` costs more than all the rest of a small
 * message, so small copies share one, as Node's `Buffer`s do. A slab is never written twice.
 */
export class Slab {
  /** While this is false, each copy gets a buffer of its own. */
  sharing = true;
  #region: Region = allocate(0);
  #buffer: ArrayBufferLike = this.#region.bytes.buffer;
  #used = 0;

  copyOf(source: Region, from: number, length: number): Uint8Array {
    if (length > MAX_SHARED_BYTES || !this.sharing) {
      const own = new Uint8Array(length);
      own.set(source.bytes.subarray(from, from + length));
      return own;
    }
    if (this.#used + length >= this.#region.bytes.length) {
      this.#region = allocate(SLAB_BYTES);
      this.#buffer = this.#region.bytes.buffer;
      // Transferring one payload would empty the others.
      markAsUntransferable(this.#buffer);
      this.#used = 0;
    }
    const at = this.#used;
    copy(source, from, this.#region, at, length);
    this.#used = at + length + 7 & ~7;
    return new Uint8Array(this.#buffer, at, length);
  }
}
