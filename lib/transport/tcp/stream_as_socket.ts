import type { Duplex } from "node:stream";
import { freeIfLarge } from "../../base/bytes.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { readIntoReusedBuffer } from "./reused_buffer.ts";
import type { TcpStream } from "./tcp_stream.ts";
import type { PeerCertificate, Socket } from "../transport.ts";

/** Reading from the network stops while this much waits to be read from here. */
const MAX_BUFFERED_BYTES = 128 * 1024;

interface WaitingRead {
  readonly buffer: Uint8Array;
  resolve(count: number | null): void;
  reject(error: Error): void;
}

/**
 * Gives the error of a failed write to `onError`, and hides it from the stream. The stream would
 * destroy itself, and so discard the bytes that the system has received and not yet handed over.
 */
function divertWriteErrors(stream: Duplex, onError: (error: Error) => void): void {
  const write = stream._write;
  stream._write = (chunk, encoding, done): void =>
    write.call(stream, chunk, encoding, (error): void => {
      if (error) onError(error);
      done();
    });
}

/** A {@link Socket} over a stream of `node:net` or `node:tls`. */
export class StreamAsSocket implements Socket {
  readonly localAddress: Endpoint;
  readonly remoteAddress: Endpoint;
  encrypted = false;
  certificate: PeerCertificate | undefined;
  open: (() => Promise<void>) | undefined;
  /** A better error for a peer that leaves before it has sent anything. */
  explainSilence: ((cause: Error | null) => Error) | undefined;
  readonly #tcp: TcpStream;
  #stream: Duplex;
  readonly #chunks: Uint8Array[] = [];
  /** How much of the first chunk has been read. */
  #offset = 0;
  #buffered = 0;
  #maxBuffered = MAX_BUFFERED_BYTES;
  #paused = false;
  /** Why no more will arrive: `null` for a clean end. */
  #end: Error | null | undefined;
  #waiting: WaitingRead | undefined;
  #failWrite: ((error: Error) => void) | undefined;
  #writeError: Error | undefined;

  /** Nothing is read until `attach`. */
  constructor(tcp: TcpStream) {
    this.#tcp = tcp;
    this.#stream = tcp.stream;
    this.localAddress = tcp.localAddress;
    this.remoteAddress = tcp.remoteAddress;
  }

  /**
   * Starts reading from `stream`: the TCP stream's own, or the TLS session on it. With `lent`, its bytes
   * come through {@link lend} and not as events. With `borrowed`, each event's bytes are copied.
   */
  attach(stream: Duplex, { lent, borrowed }: { lent?: boolean; borrowed?: boolean } = {}): this {
    this.#stream = stream;
    const receive = (chunk: Uint8Array): void =>
      this.#receive(borrowed ? new Uint8Array(chunk) : chunk);
    const takeBuffered = (): void => {
      for (let chunk; stream.readableLength > 0 && (chunk = stream.read()) !== null;) {
        receive(chunk);
      }
    };
    const finish = (cause: Error | null): void => {
      // A stream that is destroyed while paused emits none of the bytes that it has buffered.
      stream.off("data", receive);
      takeBuffered();
      this.#finish(cause);
    };
    if (this.encrypted) {
      takeBuffered();
      readIntoReusedBuffer(stream, (bytes) => this.#receiveBorrowed(bytes));
    }
    if (lent) this.#maxBuffered = 1;
    else stream.on("data", receive);
    stream.on("error", finish).on("end", () => finish(null)).on("close", () => finish(null));
    divertWriteErrors(stream, (error) => this.#writeError ??= error);
    if (stream.destroyed || stream.readableEnded) finish(stream.errored ?? null);
    stream.resume();
    return this;
  }

  /** Takes bytes whose buffer is used again, so the stream is paused until all have been read. */
  lend(chunk: Uint8Array): boolean {
    this.#receive(chunk);
    return !this.#paused;
  }

  read(buffer: Uint8Array): Promise<number | null> {
    if (this.#buffered > 0) return Promise.resolve(this.#take(buffer));
    if (this.#end === null) return Promise.resolve(null);
    if (this.#end !== undefined) return Promise.reject(this.#end);
    return new Promise((resolve, reject) => this.#waiting = { buffer, resolve, reject });
  }

  write(bytes: Uint8Array): Promise<number> {
    return new Promise((resolve, reject) => {
      this.#failWrite = reject;
      const done = (): void => resolve(bytes.length);
      this.#stream.write(bytes, (streamError) => {
        const error = this.#writeError ?? streamError;
        if (error) reject(this.explainSilence?.(error) ?? error);
        else if (this.#tcp.flushed === undefined) done();
        // The session hands its output to the TCP stream in a microtask.
        else Promise.resolve().then(() => this.#tcp.flushed!()).then(done, reject);
      });
    });
  }

  unref(): void {
    this.#tcp.unref();
    // On Bun a TLS session has a handle of its own.
    (this.#stream as { unref?(): void }).unref?.();
  }

  close(): void {
    this.explainSilence = undefined;
    this.#stream.destroy();
    this.#tcp.stream.destroy();
    this.#finish(null);
    this.#failWrite?.(new Error("the connection was closed"));
  }

  /** Takes bytes that are valid only during the call. Those that no read waits for are copied. */
  #receiveBorrowed(bytes: Uint8Array): boolean {
    const waiting = this.#waiting;
    if (waiting === undefined || bytes.length > waiting.buffer.length) {
      this.#receive(new Uint8Array(bytes));
    } else {
      this.explainSilence = this.#waiting = undefined;
      waiting.buffer.set(bytes);
      waiting.resolve(bytes.length);
    }
    return !this.#paused;
  }

  #receive(chunk: Uint8Array): void {
    this.explainSilence = undefined;
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
    const waiting = this.#waiting;
    this.#waiting = undefined;
    waiting?.resolve(this.#take(waiting.buffer));
    if (this.#buffered >= this.#maxBuffered) {
      this.#paused = true;
      this.#stream.pause();
      this.#tcp.hold?.(true);
    }
  }

  #take(buffer: Uint8Array): number {
    const chunks = this.#chunks;
    let count = 0;
    while (chunks.length > 0 && count < buffer.length) {
      const chunk = chunks[0];
      const room = buffer.length - count;
      const whole = this.#offset === 0 && chunk.length <= room;
      const part = whole ? chunk : chunk.subarray(this.#offset, this.#offset + room);
      buffer.set(part, count);
      count += part.length;
      if ((this.#offset += part.length) < chunk.length) break;
      this.#offset = 0;
      chunks.shift();
      // Deno's TLS makes a buffer for each chunk. Left to the collector, they double its work.
      if (RUNTIME === "deno" && this.encrypted && chunk.length === chunk.buffer.byteLength) {
        freeIfLarge(chunk);
      }
    }
    if ((this.#buffered -= count) < this.#maxBuffered && this.#paused) {
      this.#paused = false;
      this.#stream.resume();
      this.#tcp.hold?.(false);
    }
    return count;
  }

  #finish(cause: Error | null): void {
    if (this.#end !== undefined) return;
    const end = this.#end = this.explainSilence?.(cause) ?? cause;
    if (end === null) this.#waiting?.resolve(null);
    else this.#waiting?.reject(end);
    this.#waiting = undefined;
  }
}
