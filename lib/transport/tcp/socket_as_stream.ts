import { Buffer } from "node:buffer";
import { Duplex } from "node:stream";
import { assertInvariant } from "../../base/assert.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { writeAll } from "../../wire/read_buffer.ts";
import { READ_BYTES, type TcpStream } from "./tcp_stream.ts";
import type { Socket } from "../transport.ts";

/**
 * Adapts a {@link Socket} to a Node stream, so that `node:tls` can run over it. It is used only for
 * connections that are accepted on Deno, where the TLS transport listens with `Deno.listen` instead
 * of `node:net`. "The TLS session" below is the `TLSSocket` that reads and writes this stream.
 */
export class SocketAsStream implements TcpStream {
  readonly stream: Duplex;
  readonly localAddress: Endpoint;
  readonly remoteAddress: Endpoint;
  readonly #socket: Socket;
  readonly #buffer = Buffer.allocUnsafeSlow(READ_BYTES);
  #streamWantsData = false;
  #readPaused = false;
  #reading = false;
  #writing = false;
  #writeError: Error | undefined;
  /** Settles the promise that `flushed` returned, once no write is in progress. */
  #flush: PromiseWithResolvers<void> | undefined;

  constructor(socket: Socket) {
    this.#socket = socket;
    this.localAddress = socket.localAddress;
    this.remoteAddress = socket.remoteAddress;
    this.stream = new Duplex({
      allowHalfOpen: false,
      read: (): void => {
        this.#streamWantsData = true;
        this.#readAll();
      },
      write: (chunk, _encoding, done): void => void this.#write(chunk, done),
      destroy: (error, done): void => {
        socket.close();
        this.#flush?.reject(error ?? new Error("the connection was closed"));
        done(error);
      },
    }).on("error", () => {});
  }

  unref(): void {
    this.#socket.unref?.();
  }

  setReadPaused(paused: boolean): void {
    this.#readPaused = paused;
    this.#readAll();
  }

  flushed(): Promise<void> | undefined {
    if (this.stream.destroyed) return Promise.reject(new Error("the connection was closed"));
    if (this.#writeError !== undefined) return Promise.reject(this.#writeError);
    return this.#writing ? (this.#flush ??= Promise.withResolvers()).promise : undefined;
  }

  /** Moves bytes from the socket to the stream, until the stream is full or reading is paused. */
  async #readAll(): Promise<void> {
    if (this.#reading) return;
    this.#reading = true;
    const { stream } = this;
    try {
      while (this.#streamWantsData && !this.#readPaused) {
        const count = await this.#socket.read(this.#buffer);
        if (count === null) return void stream.push(null);
        const chunk = this.#buffer.subarray(0, count);
        // While the stream is flowing, emit the chunk directly. The TLS session copies the bytes
        // during the event, so the read buffer needs no copy here, and the stream's queue is
        // skipped.
        if (stream.readableFlowing && stream.readableLength === 0) stream.emit("data", chunk);
        else this.#streamWantsData = stream.push(Buffer.from(chunk));
      }
      this.#reading = false;
    } catch (error) {
      stream.destroy(error as Error);
    }
  }

  async #write(chunk: Uint8Array, done: (error?: Error) => void): Promise<void> {
    assertInvariant(!this.#writing, "a socket has at most one write in progress");
    this.#writing = true;
    try {
      await writeAll(this.#socket, chunk);
    } catch (error) {
      // The error is kept for `flushed` to report. Passing it to `done` would destroy the stream,
      // and lose received bytes that have not been read yet.
      this.#writeError ??= error as Error;
    }
    this.#writing = false;
    // `done` may start the next write synchronously. The flush is then left for that write to
    // settle.
    done();
    if (this.#writing) return;
    if (this.#writeError === undefined) this.#flush?.resolve();
    else this.#flush?.reject(this.#writeError);
    this.#flush = undefined;
  }
}
