import { markAsUntransferable } from "node:worker_threads";
import { allocate, copy, MAY_SHARE_BUFFERS, type Region } from "../base/bytes.ts";

/** The size of each shared buffer. One retained copy keeps this many bytes alive. */
const SLAB_BYTES = 8192;
/** The largest copy that is placed in a shared buffer. A larger copy gets its own buffer. */
const MAX_SHARED_BYTES = 2048;

/**
 * A slab allocator for copies of small payloads. Allocating an `ArrayBuffer` costs more than all
 * the other work on a small message, so small copies are carved out of one shared buffer, as Node's
 * `Buffer`s are. No part of a shared buffer is ever reused, so a copy may be kept for any time.
 */
export class Slab {
  /**
   * While this is false, each copy gets a buffer of its own. The slab's owner clears it while many
   * messages are held at once, since each copy keeps a whole shared buffer alive.
   */
  sharing = true;
  #region: Region = allocate(0);
  #buffer: ArrayBufferLike = this.#region.bytes.buffer;
  #used = 0;
  readonly #exposed: boolean;

  /**
   * `exposed` is true if the copies are handed to the application, which might transfer their
   * `ArrayBuffer`. Such copies share a buffer only on runtimes that can forbid that transfer.
   */
  constructor(exposed: boolean = true) {
    this.#exposed = exposed;
  }

  /** Returns a copy of the `length` bytes of `source` that start at offset `from`. */
  copyOf(source: Region, from: number, length: number): Uint8Array {
    const at = this.#claim(length);
    if (at < 0) return new Uint8Array(source.bytes.subarray(from, from + length));
    copy(source, from, this.#region, at, length);
    return new Uint8Array(this.#buffer, at, length);
  }

  /** Returns a copy of all of `source`. */
  copyOfArray(source: Uint8Array): Uint8Array {
    const at = this.#claim(source.length);
    if (at < 0) return new Uint8Array(source);
    this.#region.bytes.set(source, at);
    return new Uint8Array(this.#buffer, at, source.length);
  }

  /**
   * Reserves `length` bytes in the shared buffer and returns their offset. Returns -1 if the copy
   * must get its own buffer.
   */
  #claim(length: number): number {
    if (length > MAX_SHARED_BYTES || !this.sharing || this.#exposed && !MAY_SHARE_BUFFERS) {
      return -1;
    }
    if (this.#used + length >= this.#region.bytes.length) {
      this.#region = allocate(SLAB_BYTES);
      this.#buffer = this.#region.bytes.buffer;
      // Transferring one payload's buffer would detach every other payload that shares it.
      if (this.#exposed) markAsUntransferable(this.#buffer);
      this.#used = 0;
    }
    const at = this.#used;
    // Round up to a multiple of 8, so that each copy is aligned for any typed array.
    this.#used = at + length + 7 & ~7;
    return at;
  }
}
