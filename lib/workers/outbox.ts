import { markAsUntransferable } from "node:worker_threads";
import type { Batch } from "./protocol.ts";

const CHUNK_BYTES = 8192;
const MAX_SHARED_BYTES = 2048;

/** Kept from the start, since an application's tests may freeze `Date`. */
const realDate: () => number = Date.now;

/** A worker, or the port to its parent. */
export interface Port {
  postMessage(value: unknown, transfer: ArrayBuffer[]): void;
}

/** Gathers the items of one turn, and posts them in one hop with their bytes transferred. */
export class Outbox<Item> {
  readonly #port: Port;
  #items: Item[] = [];
  #shared: ArrayBuffer[] = [];
  #whole: ArrayBuffer[] = [];
  #used = 0;

  constructor(port: Port) {
    this.#port = port;
  }

  /** The array to put in the next item. With `give`, a buffer that `bytes` fills is not copied. */
  pack(bytes: Uint8Array, give: boolean): Uint8Array {
    if (bytes.length > MAX_SHARED_BYTES) {
      const own = give && bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes);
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

  add(item: Item): void {
    if (this.#items.push(item) === 1) Promise.resolve().then(() => this.flush());
  }

  flush(): void {
    if (this.#items.length === 0) return;
    const batch: Batch<Item> = { items: this.#items, shared: this.#shared, sentAt: realDate() };
    const transfer = [...this.#shared, ...this.#whole];
    this.#items = [];
    this.#shared = [];
    this.#whole = [];
    this.#port.postMessage(batch, transfer);
  }
}

/** Readies a batch for the application's code, and returns the least time that it was under way. */
export function receive({ shared, sentAt }: Batch<unknown>): number {
  // Transferring one payload would empty the others.
  for (const buffer of shared) markAsUntransferable(buffer);
  return Math.max(0, realDate() - sentAt - 1);
}
