import { Buffer } from "node:buffer";
import { types } from "node:util";
import { markAsUntransferable } from "node:worker_threads";
import { OLD_NODE } from "./runtime.ts";

/** Bytes with a ready-made view, since making a view costs more than copying a small message. */
export interface Region {
  readonly bytes: Uint8Array;
  readonly view: DataView;
}

/**
 * Received bytes, which always lie in an `ArrayBuffer`. The type passes wherever a
 * `Uint8Array<ArrayBuffer>` is wanted, and any `Uint8Array` can stand for it.
 */
// deno-lint-ignore no-explicit-any -- only `any` is assignable in both directions
export type Bytes = Uint8Array<any>;

/** No bytes. */
export const EMPTY: Uint8Array = new Uint8Array(0);

/** Whether a value is a `Uint8Array`, of this realm or another. */
export function isBytes(value: unknown): value is Uint8Array {
  return value instanceof Uint8Array || types.isUint8Array(value);
}

/** A `DataView` of exactly these bytes. */
export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** A new, zeroed region. */
export function allocate(size: number): Region {
  const bytes = new Uint8Array(size);
  return { bytes, view: viewOf(bytes) };
}

/**
 * Where each kind of frame buffer starts within its allocation. Large allocations all start at
 * the same place in a page, and AMD's processors copy 20 times slower when the target lies 1 to 31
 * bytes further into its page than the source: just where a frame's header would put it.
 */
export const Skew = { BULK: 1024, FRAME: 2048 } as const;

/** New bytes that start `skew` bytes into their buffer. */
export function skewed(size: number, skew: number): Uint8Array {
  return new Uint8Array(skew + size).subarray(skew);
}

/** Copies `length` bytes. Short runs go word by word, which avoids allocating a subarray. */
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
  // Optimised code moves these in a register, and makes no BigInt. An old Node's does.
  for (; !OLD_NODE && i + 16 <= length; i += 16) {
    output.setBigInt64(to + i, input.getBigInt64(from + i, true), true);
    output.setBigInt64(to + i + 8, input.getBigInt64(from + i + 8, true), true);
  }
  for (; i + 4 <= length; i += 4) output.setInt32(to + i, input.getInt32(from + i, true), true);
  for (; i < length; i++) output.setUint8(to + i, input.getUint8(from + i));
}

/** Whether two arrays hold the same bytes. */
export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && Buffer.compare(a, b) === 0;
}

/** Gives the memory of a whole buffer back at once, which spares the collector. Its views become empty. */
export function free({ buffer }: Bytes): void {
  if (!buffer.detached) buffer.transfer(0);
}

function keepsMarkedBuffers(): boolean {
  const buffer = new ArrayBuffer(1);
  markAsUntransferable(buffer);
  try {
    buffer.transfer();
  } catch {
    // The mark has held.
  }
  return !buffer.detached;
}

/**
 * Whether payloads may share a buffer that is marked as untransferable. On Node 22 and Bun a byte
 * stream detaches it all the same, so passing one payload on would empty the others.
 */
export const MAY_SHARE_BUFFERS: boolean = keepsMarkedBuffers();

/** A smaller buffer is not worth freeing, and may lie in a pool of the runtime's. */
const MIN_FREED_BYTES = 32 * 1024;

/** Frees a buffer that a library or the runtime has made for these bytes alone, if it is large. */
export function freeIfLarge(bytes: Bytes): void {
  if (bytes.length >= MIN_FREED_BYTES) free(bytes);
}
