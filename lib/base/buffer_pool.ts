import { Buffer } from "node:buffer";
import { type Bytes, free } from "./bytes.ts";
import { RUNTIME } from "./runtime.ts";
import type { Timer, Timers } from "./timers.ts";

/** The most that free buffers may hold together. */
const MAX_FREE_BYTES = 64 << 20;

/** Free buffers are let go once none has been taken for this long. */
const IDLE_MS = 10_000;

/** The most garbage that `fresh` makes for one buffer. */
const MAX_BALLAST_BYTES = 2 << 20;

/** The block whose freeing tells glibc how much to keep mapped. */
const MAPPED_BYTES = 16 << 20;
/** The allocator is the process's, so it is primed once for all pools. */
let primed = false;

/** Rounds a size up by at most an eighth, so that buffers for similar sizes are alike. */
function classOf(size: number): number {
  const step = 2 ** Math.max(0, 28 - Math.clz32(size));
  return Math.ceil(size / step) * step;
}

/**
 * Buffers for large messages. A new one costs more than the rest of its message's way: the system
 * has to find and clear its pages, and the collector runs the more often for it.
 */
export class BufferPool {
  readonly #timers: Timers;
  /** By size. */
  readonly #free = new Map<number, Bytes[]>();
  #freeBytes = 0;
  #maxFreeBytes = MAX_FREE_BYTES;
  #used = false;
  #timer: Timer | undefined;
  /** Held for a moment, so that the compiler cannot leave it out. */
  #ballast: unknown;

  constructor(timers: Timers) {
    this.#timers = timers;
  }

  /**
   * A new buffer that will not come back. The caller must overwrite all of it before anyone sees it.
   *
   * V8 counts one as a few bytes, so tens of megabytes would
   * pile up until a full collection, and glibc would then unmap them all, to be faulted in again.
   */
  fresh(size: number): Bytes {
    this.#prime();
    // Garbage in proportion brings the cheap collection of young objects forward. Only V8 gains.
    if (RUNTIME !== "bun") this.#ballast = new Array(Math.min(size / 2, MAX_BALLAST_BYTES) >> 3);
    this.#ballast = undefined;
    return new Uint8Array(Buffer.allocUnsafeSlow(size).buffer);
  }

  /** The caller must overwrite all of it before anyone sees it. The rest of its buffer is zeros. */
  take(size: number): Bytes {
    const capacity = classOf(size);
    const old = this.#free.get(capacity)?.pop();
    this.#used = true;
    this.#prime();
    if (old === undefined) return new Uint8Array(new ArrayBuffer(capacity), 0, size);
    this.#freeBytes -= capacity;
    old.fill(0, size);
    return new Uint8Array(old.buffer, 0, size);
  }

  /** Detaches the buffer, which empties every view of it, and keeps its memory if there is room. */
  give(bytes: Bytes): void {
    const { buffer } = bytes;
    if (!buffer.detached) this.#keep(this.#hasRoom(buffer) ? buffer.transfer() : buffer);
  }

  /**
   * Like `give`, for a buffer that the application has never seen. It is not detached, because the
   * collector counts each transfer as a new allocation, and runs the more often.
   */
  giveUnseen({ buffer }: Bytes): void {
    this.#keep(buffer);
  }

  #hasRoom(buffer: ArrayBuffer): boolean {
    return this.#freeBytes + buffer.byteLength <= this.#maxFreeBytes;
  }

  #keep(buffer: ArrayBuffer): void {
    const view = new Uint8Array(buffer);
    if (!this.#hasRoom(buffer)) return free(view);
    if (!this.#free.get(view.length)?.push(view)) this.#free.set(view.length, [view]);
    this.#freeBytes += view.length;
    this.#timer ??= this.#timers.after(IDLE_MS, () => this.#trim());
  }

  /** From now on it keeps nothing. */
  close(): void {
    this.#maxFreeBytes = 0;
    this.#clear();
  }

  #clear(): void {
    for (const views of this.#free.values()) views.forEach(free);
    this.#free.clear();
    this.#freeBytes = 0;
  }

  /** Once glibc has freed a block of this size, it keeps up to twice as much for reuse, TLS's included. */
  #prime(): void {
    if (!primed) free(new Uint8Array(MAPPED_BYTES));
    primed = true;
  }

  #trim(): void {
    this.#timer = this.#used ? this.#timers.after(IDLE_MS, () => this.#trim()) : undefined;
    if (!this.#used) this.#clear();
    this.#used = false;
  }
}
