import { Buffer } from "node:buffer";
import { assertInvariant, assertionsEnabled } from "./assert.ts";
import { type Bytes, free } from "./bytes.ts";
import { RUNTIME } from "./runtime.ts";
import type { Timer, Timers } from "./timers.ts";

/** The maximum total size of the unused buffers that one pool keeps. */
const MAX_FREE_BYTES = 64 << 20;

/** The pool frees its unused buffers after a period of this length in which no buffer was taken. */
const IDLE_MS = 10_000;

/** The upper limit on the ballast (deliberate garbage) that one call of `fresh` allocates. */
const MAX_BALLAST_BYTES = 2 << 20;

/** The size of the block that `#prime` allocates and frees in order to tune glibc's allocator. */
const PRIMING_BYTES = 16 << 20;
/** Whether `#prime` has run. All pools in a process share one allocator, so once is enough. */
let primed = false;

/**
 * Rounds a size up to its size class, which adds at most an eighth. Messages of similar sizes can
 * then reuse each other's buffers.
 */
function sizeClassOf(size: number): number {
  const step = 2 ** Math.max(0, 28 - Math.clz32(size));
  return Math.ceil(size / step) * step;
}

/**
 * Reuses the buffers of large messages. Allocating a large buffer costs more than all the other
 * work on its message: the operating system has to find and zero the pages, and the garbage
 * collector runs more often.
 */
export class BufferPool {
  readonly #timers: Timers;
  /** The unused buffers, keyed by their size in bytes. */
  readonly #free = new Map<number, Bytes[]>();
  #freeBytes = 0;
  #maxFreeBytes = MAX_FREE_BYTES;
  /** Whether `take` has been called since the last idle check. */
  #used = false;
  #timer: Timer | undefined;
  /**
   * `fresh` stores its ballast here briefly, so that the JIT cannot optimise the allocation away.
   */
  #ballast: unknown;

  constructor(timers: Timers) {
    this.#timers = timers;
  }

  /**
   * Allocates a buffer that will never be returned to the pool. The memory is not zeroed, so the
   * caller must overwrite all of it before exposing it.
   *
   * V8 counts such a buffer as only a few bytes of heap, and so sees no need to collect it. Tens of
   * megabytes of dead buffers would pile up until a full collection. glibc would then unmap them
   * all, and the next buffers would pay for page faults again. So this method also allocates
   * ballast: deliberate garbage that makes V8 collect sooner.
   */
  fresh(size: number): Bytes {
    this.#prime();
    // The ballast is garbage on the heap, in proportion to the buffer's size. It makes V8 run its
    // cheap young-generation collection sooner. Bun does not use V8, and gains nothing.
    if (RUNTIME !== "bun") this.#ballast = new Array(Math.min(size / 2, MAX_BALLAST_BYTES) >> 3);
    this.#ballast = undefined;
    return new Uint8Array(Buffer.allocUnsafeSlow(size).buffer);
  }

  /**
   * Returns a view of `size` bytes, reusing a buffer if possible. The view may contain old data, so
   * the caller must overwrite all of it before exposing it. The bytes of the underlying buffer
   * beyond the view are zeroed, so that an earlier message cannot be read through `view.buffer`.
   */
  take(size: number): Bytes {
    const capacity = sizeClassOf(size);
    const old = this.#free.get(capacity)?.pop();
    this.#used = true;
    this.#prime();
    if (old === undefined) return new Uint8Array(new ArrayBuffer(capacity), 0, size);
    this.#freeBytes -= capacity;
    old.fill(0, size);
    return new Uint8Array(old.buffer, 0, size);
  }

  /**
   * Returns a buffer to the pool, which keeps the memory if it has room. The buffer is detached, so
   * any view that the application still has becomes empty instead of showing a later message.
   */
  give(bytes: Bytes): void {
    const { buffer } = bytes;
    if (!buffer.detached) this.#keep(this.#hasRoom(buffer) ? buffer.transfer() : buffer);
  }

  /**
   * Like `give`, but for a buffer that the application has never seen, which therefore need not be
   * detached. Detaching has a cost: the garbage collector counts each transfer as a new allocation,
   * and runs more often.
   */
  giveWithoutDetaching({ buffer }: Bytes): void {
    this.#keep(buffer);
  }

  #hasRoom(buffer: ArrayBuffer): boolean {
    return this.#freeBytes + buffer.byteLength <= this.#maxFreeBytes;
  }

  #keep(buffer: ArrayBuffer): void {
    const view = new Uint8Array(buffer);
    if (assertionsEnabled()) {
      const pooled = this.#free.get(view.length)?.some((other) => other.buffer === buffer);
      assertInvariant(!pooled, "a buffer is returned to its pool only once");
    }
    if (!this.#hasRoom(buffer)) return free(view);
    if (!this.#free.get(view.length)?.push(view)) this.#free.set(view.length, [view]);
    this.#freeBytes += view.length;
    this.#timer ??= this.#timers.after(IDLE_MS, () => this.#trim());
  }

  /** Frees all unused buffers. Buffers that are returned later are freed at once. */
  close(): void {
    this.#maxFreeBytes = 0;
    this.#clear();
  }

  #clear(): void {
    for (const views of this.#free.values()) views.forEach(free);
    this.#free.clear();
    this.#freeBytes = 0;
  }

  /**
   * Allocates and frees one large block. glibc reacts by keeping up to twice that much freed memory
   * mapped for reuse, which also speeds up the allocations that TLS makes.
   */
  #prime(): void {
    if (!primed) free(new Uint8Array(PRIMING_BYTES));
    primed = true;
  }

  /**
   * The idle check: frees the unused buffers if `take` has not been called since the last check.
   */
  #trim(): void {
    this.#timer = this.#used ? this.#timers.after(IDLE_MS, () => this.#trim()) : undefined;
    if (!this.#used) this.#clear();
    this.#used = false;
  }
}
