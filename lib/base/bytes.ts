import { Buffer } from "node:buffer";
import { types } from "node:util";
import { markAsUntransferable } from "node:worker_threads";
import { OLD_NODE } from "./runtime.ts";

/**
 * A byte array together with a `DataView` of the same bytes. The view is kept because creating one
 * costs more than copying a small message.
 */
export interface Region {
  readonly bytes: Uint8Array;
  readonly view: DataView;
}

/**
 * The type of received bytes, which are always backed by an `ArrayBuffer` and never by a
 * `SharedArrayBuffer`. A `Bytes` can be passed wherever a `Uint8Array<ArrayBuffer>` is required,
 * and any `Uint8Array` can be passed as a `Bytes`.
 */
// deno-lint-ignore no-explicit-any -- only `any` is assignable in both directions
export type Bytes = Uint8Array<any>;

/** A shared empty array, which saves allocating one. */
export const EMPTY: Uint8Array = new Uint8Array(0);

/** Whether a value is a `Uint8Array`, including one from another JavaScript realm. */
export function isBytes(value: unknown): value is Uint8Array {
  return value instanceof Uint8Array || types.isUint8Array(value);
}

/** Returns a `DataView` over exactly the range that `bytes` occupies in its buffer. */
export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Allocates a zero-filled region of `size` bytes. */
export function allocate(size: number): Region {
  const bytes = new Uint8Array(size);
  return { bytes, view: viewOf(bytes) };
}

/**
 * The offset, in bytes, at which each kind of I/O buffer starts within its allocation. The kinds
 * are the pooled bulk buffers of `wire/buffers.ts`, and the buffers in which frames are built.
 *
 * Large allocations all start at the same offset within a memory page. AMD processors copy 20 times
 * slower when the target's page offset is 1 to 31 bytes greater than the source's, and a frame's
 * header, which is a few bytes long, would shift a payload into that range. Giving each kind of
 * buffer its own offset avoids that case.
 */
export const Skew = { BULK: 1024, FRAME: 2048 } as const;

/** Allocates `size` bytes that start `skew` bytes into their buffer. See {@link Skew}. */
export function skewed(size: number, skew: number): Uint8Array {
  return new Uint8Array(skew + size).subarray(skew);
}

/**
 * Copies `length` bytes between regions. Short ranges are copied word by word, which avoids
 * allocating a subarray.
 */
export function copy(
  source: Region,
  from: number,
  target: Region,
  to: number,
  length: number,
): void {
  if (length > 256) return target.bytes.set(source.bytes.subarray(from, from + length), to);
  const input = source.view;
  const output = target.view;
  let i = 0;
  // The JIT keeps these 64-bit values in a register and allocates no BigInt. Node before version 24
  // does allocate a BigInt for each value, which is slow, so the loop is skipped there.
  for (; !OLD_NODE && i + 16 <= length; i += 16) {
    output.setBigInt64(to + i, input.getBigInt64(from + i, true), true);
    output.setBigInt64(to + i + 8, input.getBigInt64(from + i + 8, true), true);
  }
  for (; i + 4 <= length; i += 4) output.setInt32(to + i, input.getInt32(from + i, true), true);
  for (; i < length; i++) output.setUint8(to + i, input.getUint8(from + i));
}

/** Whether two arrays have the same length and contents. */
export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && Buffer.compare(a, b) === 0;
}

/**
 * Releases the memory of the whole underlying buffer now, without waiting for the garbage
 * collector. Every view of that buffer becomes empty.
 */
export function free({ buffer }: Bytes): void {
  if (!buffer.detached) buffer.transfer(0);
}

/** Tests whether this runtime refuses to transfer a buffer that is marked as untransferable. */
function keepsMarkedBuffers(): boolean {
  const buffer = new ArrayBuffer(1);
  markAsUntransferable(buffer);
  try {
    buffer.transfer();
  } catch {
    // The runtime refused the transfer, as it should.
  }
  return !buffer.detached;
}

/**
 * Whether several payloads may safely be views of one buffer that is marked as untransferable. Node
 * 22 and Bun ignore the mark: a byte stream detaches the buffer anyway, so passing one payload to a
 * stream would empty all the others.
 */
export const MAY_SHARE_BUFFERS: boolean = keepsMarkedBuffers();

/**
 * A buffer below this size is not worth freeing early, and may be a slice of a pool that the
 * runtime shares.
 */
const MIN_FREED_BYTES = 32 * 1024;

/**
 * Frees the buffer behind `bytes` if it is large. Use it on an array that a dependency or the
 * runtime has returned, and only if no other data shares the array's buffer.
 */
export function freeIfLarge(bytes: Bytes): void {
  if (bytes.length >= MIN_FREED_BYTES) free(bytes);
}
