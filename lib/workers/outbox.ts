import { markAsUntransferable } from "node:worker_threads";
import { MAY_SHARE_BUFFERS } from "../base/bytes.ts";
import type { PortBatch } from "./protocol.ts";

/**
 * The size of the chunks into which small byte arrays are packed, so that one transfer carries
 * many.
 */
const CHUNK_BYTES = 8192;
/** A byte array up to this size is copied into a chunk. A larger array has a buffer of its own. */
const MAX_PACKED_BYTES = 2048;

/** One end of the message channel between the main thread and a worker. */
export interface Port {
  postMessage(value: unknown, transfer: ArrayBuffer[]): void;
}

/**
 * Batches the items that one thread sends to another. Each `postMessage` is costly, so all the
 * items that are added before the next microtask go in one call. Their byte arrays are transferred,
 * not cloned. `itemsOf` unpacks the batch on the other thread.
 */
export class PortOutbox<Item extends readonly unknown[]> {
  readonly #port: Port;
  /** The items of the batch, flattened: for each item, its number of fields and then the fields. */
  #fields: unknown[] = [];
  /**
   * Four numbers for each byte array in the batch: its index in `#fields`, the index of its chunk
   * in `#chunks` (or -1 if it has a buffer of its own), its byte offset and its length.
   */
  #views: number[] = [];
  /** The buffers into which small arrays are packed. */
  #chunks: ArrayBuffer[] = [];
  /** The buffers that each hold one large array. */
  #whole: ArrayBuffer[] = [];
  /** How many bytes of the last chunk are taken. */
  #used = 0;

  constructor(port: Port) {
    this.#port = port;
  }

  /**
   * Prepares a byte array for sending, and returns the array to put in the next item. If
   * `mayTransfer` is true, a large array that fills its whole buffer is not copied, and the caller
   * loses it at the next flush.
   */
  pack(bytes: Uint8Array, mayTransfer: boolean): Uint8Array {
    if (bytes.length > MAX_PACKED_BYTES) {
      const own = mayTransfer && bytes.length === bytes.buffer.byteLength
        ? bytes
        : new Uint8Array(bytes);
      this.#whole.push(own.buffer as ArrayBuffer);
      return own;
    }
    if (this.#chunks.length === 0 || this.#used + bytes.length > CHUNK_BYTES) {
      this.#chunks.push(new ArrayBuffer(CHUNK_BYTES));
      this.#used = 0;
    }
    const view = new Uint8Array(this.#chunks.at(-1)!, this.#used, bytes.length);
    view.set(bytes);
    // The length is rounded up, so that every array starts at a multiple of 8 bytes.
    this.#used += bytes.length + 7 & ~7;
    return view;
  }

  /**
   * Adds an item to the batch. Each byte array in it must have come from `pack` since the last
   * flush.
   */
  add(item: Item): void {
    const fields = this.#fields;
    if (fields.push(item.length) === 1) Promise.resolve().then(() => this.flush());
    for (const field of item) {
      if (field instanceof Uint8Array) {
        const chunk = this.#chunks.lastIndexOf(field.buffer as ArrayBuffer);
        const at = fields.push(chunk < 0 ? field.buffer : undefined) - 1;
        this.#views.push(at, chunk, field.byteOffset, field.length);
      } else fields.push(field);
    }
  }

  /** Posts the batch now, unless it is empty. */
  flush(): void {
    if (this.#fields.length === 0) return;
    const batch: PortBatch = { fields: this.#fields, views: this.#views, chunks: this.#chunks };
    const transfer = [...this.#chunks, ...this.#whole];
    this.#fields = [];
    this.#views = [];
    this.#chunks = [];
    this.#whole = [];
    this.#port.postMessage(batch, transfer);
  }
}

/** Unpacks a batch into the items that the other thread added to its `PortOutbox`. */
export function itemsOf<Item>({ fields, views, chunks }: PortBatch): Item[] {
  // Several payloads share each chunk. If a handler transferred one, it would detach the others.
  for (const buffer of chunks) markAsUntransferable(buffer);
  for (let at = 0; at < views.length; at += 4) {
    const own = fields[views[at]] as ArrayBuffer | undefined;
    const view = new Uint8Array(own ?? chunks[views[at + 1]], views[at + 2], views[at + 3]);
    fields[views[at]] = own || MAY_SHARE_BUFFERS ? view : view.slice();
  }
  const items: Item[] = [];
  for (let at = 0; at < fields.length;) {
    const length = fields[at++] as number;
    items.push(fields.slice(at, at += length) as Item);
  }
  return items;
}
