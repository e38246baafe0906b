import { markAsUntransferable } from "node:worker_threads";
import { MAY_SHARE_BUFFERS } from "../base/bytes.ts";
import type { PortBatch } from "./protocol.ts";

const CHUNK_BYTES = 8192;
const MAX_SHARED_BYTES = 2048;

/** One end of the channel between a node and its worker. */
export interface Port {
  postMessage(value: unknown, transfer: ArrayBuffer[]): void;
}

/** Gathers the items of one turn, and posts them in one hop with their bytes transferred. */
export class PortOutbox<Item extends readonly unknown[]> {
  readonly #port: Port;
  #fields: unknown[] = [];
  #views: number[] = [];
  #shared: ArrayBuffer[] = [];
  #whole: ArrayBuffer[] = [];
  #used = 0;

  constructor(port: Port) {
    this.#port = port;
  }

  /** The array to put in the next item. With `mayTransfer`, a buffer that `bytes` fills is not copied. */
  pack(bytes: Uint8Array, mayTransfer: boolean): Uint8Array {
    if (bytes.length > MAX_SHARED_BYTES) {
      const own = mayTransfer && bytes.length === bytes.buffer.byteLength
        ? bytes
        : new Uint8Array(bytes);
      this.#whole.push(own.buffer as ArrayBuffer);
      return own;
    }
    if (this.#shared.length === 0 || this.#used + bytes.length > CHUNK_BYTES) {
      this.#shared.push(new ArrayBuffer(CHUNK_BYTES));
      this.#used = 0;
    }
    const view = new Uint8Array(this.#shared.at(-1)!, this.#used, bytes.length);
    view.set(bytes);
    this.#used += bytes.length + 7 & ~7;
    return view;
  }

  /** Its arrays of bytes must come from `pack`, since the last flush. */
  add(item: Item): void {
    const fields = this.#fields;
    if (fields.push(item.length) === 1) Promise.resolve().then(() => this.flush());
    for (const field of item) {
      if (field instanceof Uint8Array) {
        const shared = this.#shared.lastIndexOf(field.buffer as ArrayBuffer);
        const at = fields.push(shared < 0 ? field.buffer : undefined) - 1;
        this.#views.push(at, shared, field.byteOffset, field.length);
      } else fields.push(field);
    }
  }

  flush(): void {
    if (this.#fields.length === 0) return;
    const batch: PortBatch = { fields: this.#fields, views: this.#views, shared: this.#shared };
    const transfer = [...this.#shared, ...this.#whole];
    this.#fields = [];
    this.#views = [];
    this.#shared = [];
    this.#whole = [];
    this.#port.postMessage(batch, transfer);
  }
}

/** The items that were added to the other thread's outbox. */
export function itemsOf<Item>({ fields, views, shared }: PortBatch): Item[] {
  // Transferring one payload would empty the others.
  for (const buffer of shared) markAsUntransferable(buffer);
  for (let at = 0; at < views.length; at += 4) {
    const own = fields[views[at]] as ArrayBuffer | undefined;
    const view = new Uint8Array(own ?? shared[views[at + 1]], views[at + 2], views[at + 3]);
    fields[views[at]] = own || MAY_SHARE_BUFFERS ? view : view.slice();
  }
  const items: Item[] = [];
  for (let at = 0; at < fields.length;) {
    const length = fields[at++] as number;
    items.push(fields.slice(at, at += length) as Item);
  }
  return items;
}
