import { markAsUntransferable } from "node:worker_threads";
import { allocate, copy, MAY_SHARE_BUFFERS, type Region } from "../base/bytes.ts";

const SLAB_BYTES = 8192;
const MAX_SHARED_BYTES = 2048;

/**
 * Makes copies that may be kept. An `ArrayBuffer` costs more than all the rest of a small
 * message, so small copies share one, as Node's `Buffer`s do. A slab is never written twice.
 */
export class Slab {
  /** While this is false, each copy gets a buffer of its own. */
  sharing = true;
  #region: Region = allocate(0);
  #buffer: ArrayBufferLike = this.#region.bytes.buffer;
  #used = 0;
  readonly #exposed: boolean;

  /** `exposed` says that the application gets the copies. */
  constructor(exposed: boolean = true) {
    this.#exposed = exposed;
  }

  copyOf(source: Region, from: number, length: number): Uint8Array {
    const at = this.#claim(length);
    if (at < 0) return new Uint8Array(source.bytes.subarray(from, from + length));
    copy(source, from, this.#region, at, length);
    return new Uint8Array(this.#buffer, at, length);
  }

  copyOfArray(source: Uint8Array): Uint8Array {
    const at = this.#claim(source.length);
    if (at < 0) return new Uint8Array(source);
    this.#region.bytes.set(source, at);
    return new Uint8Array(this.#buffer, at, source.length);
  }

  /** Returns the offset of a copy in the shared buffer, or -1 if it needs its own. */
  #claim(length: number): number {
    if (length > MAX_SHARED_BYTES || !this.sharing || this.#exposed && !MAY_SHARE_BUFFERS) {
      return -1;
    }
    if (this.#used + length >= this.#region.bytes.length) {
      this.#region = allocate(SLAB_BYTES);
      this.#buffer = this.#region.bytes.buffer;
      // Transferring one payload would empty the others.
      if (this.#exposed) markAsUntransferable(this.#buffer);
      this.#used = 0;
    }
    const at = this.#used;
    this.#used = at + length + 7 & ~7;
    return at;
  }
}
