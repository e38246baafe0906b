import type net from "node:net";
import type { Endpoint } from "../base/endpoint.ts";
import { endpointOf } from "./system.ts";
import type { PeerCertificate, Socket } from "./transport.ts";

/** Reading from the network stops while this much waits to be read from here. */
const MAX_BUFFERED_BYTES = 128 * 1024;

/** A smaller chunk is not worth freeing, and may lie in a pool. */
const MIN_FREED_BYTES = 32 * 1024;

/** TLS makes a buffer for each chunk. Left to the collector, they double its work on bulk data. */
function free({ buffer, length }: Uint8Array): void {
  if (length >= MIN_FREED_BYTES && length === buffer.byteLength) {
    (buffer as ArrayBuffer).transfer(0);
  }
}

/** A {@link Socket} over one of `node:net` or `node:tls`. */
export class NodeSocket implements Socket {
  readonly localAddress: Endpoint;
  readonly remoteAddress: Endpoint;
  encrypted = false;
  certificate: PeerCertificate | undefined;
  open: (() => Promise<void>) | undefined;
  readonly #raw: net.Socket;
  #stream: net.Socket;
  readonly #chunks: Uint8Array[] = [];
  /** How much of the first chunk has been read. */
  #offset = 0;
  #buffered = 0;
  /** Why no more will arrive: `null` for a clean end. */
  #end: Error | null | undefined;
  #wake: (() => void) | undefined;
  #failWrite: ((error: Error) => void) | undefined;

  /** `raw` must be connected. Nothing is read until `attach`. */
  constructor(raw: net.Socket) {
    this.#raw = this.#stream = raw;
    this.localAddress = endpointOf({ hostname: raw.localAddress!, port: raw.localPort! });
    this.remoteAddress = endpointOf({ hostname: raw.remoteAddress!, port: raw.remotePort! });
    raw.setNoDelay(true);
    raw.setKeepAlive(true, 60_000);
  }

  /** Starts reading from `stream`: the raw socket, or the TLS session on it. */
  attach(stream: net.Socket): this {
    this.#stream = stream;
    stream.on("data", (chunk: Uint8Array) => {
      this.#chunks.push(chunk);
      if ((this.#buffered += chunk.length) >= MAX_BUFFERED_BYTES) stream.pause();
      this.#wake?.();
    });
    stream.on("error", (error: Error) => this.#finish(error));
    stream.on("end", () => this.#finish(null));
    stream.on("close", () => this.#finish(null));
    stream.resume();
    return this;
  }

  async read(buffer: Uint8Array): Promise<number | null> {
    if (this.#buffered === 0 && this.#end === undefined) {
      await new Promise<void>((resolve) => this.#wake = resolve);
      this.#wake = undefined;
    }
    if (this.#buffered === 0 && this.#end !== undefined) {
      if (this.#end === null) return null;
      throw this.#end;
    }
    const chunks = this.#chunks;
    let count = 0;
    while (chunks.length > 0 && count < buffer.length) {
      const chunk = chunks[0];
      const part = chunk.subarray(this.#offset, this.#offset + buffer.length - count);
      buffer.set(part, count);
      count += part.length;
      if ((this.#offset += part.length) < chunk.length) break;
      this.#offset = 0;
      chunks.shift();
      if (this.encrypted) free(chunk);
    }
    if ((this.#buffered -= count) < MAX_BUFFERED_BYTES && this.#stream.isPaused()) {
      this.#stream.resume();
    }
    return count;
  }

  write(bytes: Uint8Array): Promise<number> {
    return new Promise((resolve, reject) => {
      this.#failWrite = reject;
      this.#stream.write(bytes, (error) => error ? reject(error) : resolve(bytes.length));
    });
  }

  close(): void {
    this.#stream.destroy();
    this.#raw.destroy();
    this.#finish(null);
    this.#failWrite?.(new Error("the connection was closed"));
  }

  #finish(end: Error | null): void {
    if (this.#end === undefined) this.#end = end;
    this.#wake?.();
  }
}
