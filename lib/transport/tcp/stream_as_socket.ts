import type { Duplex } from "node:stream";
import { assertInvariant } from "../../base/assert.ts";
import { freeIfLarge } from "../../base/bytes.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { RUNTIME } from "../../base/runtime.ts";
import { readIntoReusedBuffer } from "./reused_buffer.ts";
import type { TcpStream } from "./tcp_stream.ts";
import type { PeerCertificate, Socket } from "../transport.ts";

/**
 * The backpressure limit: the stream is paused while this many received bytes are waiting for
 * `read`.
 */
const MAX_BUFFERED_BYTES = 128 * 1024;

/** A call of `read` that is waiting for bytes to arrive. */
interface WaitingRead {
  readonly buffer: Uint8Array;
  resolve(count: number | null): void;
  reject(error: Error): void;
}

/**
 * Passes the error of a failed write to `onError`, and hides it from the stream. A Node stream
 * destroys itself when a write fails, which discards the bytes that the operating system has
 * received but the stream has not read yet. The discarded bytes may be the peer's last replies.
 */
function divertWriteErrors(stream: Duplex, onError: (error: Error) => void): void {
  const write = stream._write;
  stream._write = (chunk, encoding, done): void =>
    write.call(stream, chunk, encoding, (error): void => {
      if (error) onError(error);
      done();
    });
}

/**
 * Adapts a stream of `node:net` or `node:tls` to {@link Socket}. The stream pushes chunks as they
 * arrive, and this class queues them until `read` asks for them.
 */
export class StreamAsSocket implements Socket {
  readonly localAddress: Endpoint;
  readonly remoteAddress: Endpoint;
  encrypted = false;
  certificate: PeerCertificate | undefined;
  open: (() => Promise<void>) | undefined;
  /**
   * If set, creates the error to report when the connection ends before the peer has sent any data.
   * The TLS transport uses it to say that the peer may have rejected this node's certificate. It is
   * cleared when the first bytes arrive.
   */
  explainEarlyClose: ((cause: Error | null) => Error) | undefined;
  readonly #tcp: TcpStream;
  #stream: Duplex;
  /** The chunks that have arrived and have not been completely read, oldest first. */
  readonly #chunks: Uint8Array[] = [];
  /** How many bytes of the first chunk have been read. */
  #offset = 0;
  /** The number of unread bytes in `#chunks`. */
  #buffered = 0;
  #maxBuffered = MAX_BUFFERED_BYTES;
  #paused = false;
  /**
   * How the input ended: an error, or `null` for a clean end. It is `undefined` until the input
   * ends.
   */
  #end: Error | null | undefined;
  #waiting: WaitingRead | undefined;
  /** Rejects the latest write, if it is still pending when the socket is closed. */
  #failWrite: ((error: Error) => void) | undefined;
  #writeError: Error | undefined;

  /** The socket reads nothing until `attach` is called. */
  constructor(tcp: TcpStream) {
    this.#tcp = tcp;
    this.#stream = tcp.stream;
    this.localAddress = tcp.localAddress;
    this.remoteAddress = tcp.remoteAddress;
  }

  /**
   * Starts reading from `stream`, which is either the TCP stream itself or a TLS session on top of
   * it. Two options handle a source that reuses its read buffer:
   * - With `lent`, the bytes arrive through {@link lend} instead of `data` events, and are not
   *   copied.
   * - With `borrowed`, the bytes of a `data` event are valid only during the event, so they are
   *   copied.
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
      // A stream that is destroyed while paused never emits the bytes that it has buffered, so they
      // are taken out explicitly.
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

  /**
   * Receives a chunk, without copying it, from a source that will reuse the chunk's buffer. Returns
   * false if part of the chunk is still unread. The stream then stays paused until all of it has
   * been read, so that the buffer is not overwritten.
   */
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
        if (error) reject(this.explainEarlyClose?.(error) ?? error);
        else if (this.#tcp.flushed === undefined) done();
        // Deno's TLS session reports a write as done before its encrypted bytes are written to the
        // TCP stream, which it does in a microtask. Wait for that microtask and then for the TCP
        // write, so that the caller gets backpressure.
        else Promise.resolve().then(() => this.#tcp.flushed!()).then(done, reject);
      });
    });
  }

  unref(): void {
    this.#tcp.unref();
    // On Bun, a TLS session has its own handle, which would also keep the process alive.
    (this.#stream as { unref?(): void }).unref?.();
  }

  close(): void {
    this.explainEarlyClose = undefined;
    this.#stream.destroy();
    this.#tcp.stream.destroy();
    this.#finish(null);
    this.#failWrite?.(new Error("the connection was closed"));
  }

  /**
   * Receives bytes that are valid only during this call. They are copied directly into the buffer
   * of a waiting `read` if they fit, and into a new chunk otherwise. Returns false to pause
   * reading.
   */
  #receiveBorrowed(bytes: Uint8Array): boolean {
    const waiting = this.#waiting;
    if (waiting === undefined || bytes.length > waiting.buffer.length) {
      this.#receive(new Uint8Array(bytes));
    } else {
      this.explainEarlyClose = this.#waiting = undefined;
      waiting.buffer.set(bytes);
      waiting.resolve(bytes.length);
    }
    return !this.#paused;
  }

  #receive(chunk: Uint8Array): void {
    this.explainEarlyClose = undefined;
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
    const waiting = this.#waiting;
    this.#waiting = undefined;
    waiting?.resolve(this.#take(waiting.buffer));
    if (this.#buffered >= this.#maxBuffered) {
      this.#paused = true;
      this.#stream.pause();
      this.#tcp.setReadPaused?.(true);
    }
  }

  /**
   * Moves queued bytes into `buffer` and returns their count. Resumes the stream if there is room.
   */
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
      // Deno's TLS allocates a buffer for every chunk. Leaving those buffers to the garbage
      // collector doubles its work, so large ones are freed at once.
      if (RUNTIME === "deno" && this.encrypted && chunk.length === chunk.buffer.byteLength) {
        freeIfLarge(chunk);
      }
    }
    this.#buffered -= count;
    assertInvariant(this.#buffered >= 0, "no more bytes are read from a socket than have arrived");
    if (this.#buffered < this.#maxBuffered && this.#paused) {
      this.#paused = false;
      this.#stream.resume();
      this.#tcp.setReadPaused?.(false);
    }
    return count;
  }

  #finish(cause: Error | null): void {
    if (this.#end !== undefined) return;
    const end = this.#end = this.explainEarlyClose?.(cause) ?? cause;
    if (end === null) this.#waiting?.resolve(null);
    else this.#waiting?.reject(end);
    this.#waiting = undefined;
  }
}
