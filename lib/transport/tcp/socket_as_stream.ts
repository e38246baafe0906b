import { Buffer } from "node:buffer";
import { Duplex } from "node:stream";
import type { Endpoint } from "../../base/endpoint.ts";
import { writeAll } from "../../wire/read_buffer.ts";
import { READ_BYTES, type TcpStream } from "./tcp_stream.ts";
import type { Socket } from "../transport.ts";

/** One of our own sockets, as a stream that `node:tls` can run over. */
export class SocketAsStream implements TcpStream {
  readonly stream: Duplex;
  readonly localAddress: Endpoint;
  readonly remoteAddress: Endpoint;
  readonly #socket: Socket;
  readonly #buffer = Buffer.allocUnsafeSlow(READ_BYTES);
  #wanted = false;
  #held = false;
  #reading = false;
  #writing = false;
  #writeError: Error | undefined;
  #flush: PromiseWithResolvers<void> | undefined;

  constructor(socket: Socket) {
    this.#socket = socket;
    this.localAddress = socket.localAddress;
    this.remoteAddress = socket.remoteAddress;
    this.stream = new Duplex({
      allowHalfOpen: false,
      read: (): void => {
        this.#wanted = true;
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

  hold(held: boolean): void {
    this.#held = held;
    this.#readAll();
  }

  flushed(): Promise<void> | undefined {
    if (this.stream.destroyed) return Promise.reject(new Error("the connection was closed"));
    if (this.#writeError !== undefined) return Promise.reject(this.#writeError);
    return this.#writing ? (this.#flush ??= Promise.withResolvers()).promise : undefined;
  }

  async #readAll(): Promise<void> {
    if (this.#reading) return;
    this.#reading = true;
    const { stream } = this;
    try {
      while (this.#wanted && !this.#held) {
        const count = await this.#socket.read(this.#buffer);
        if (count === null) return void stream.push(null);
        const chunk = this.#buffer.subarray(0, count);
        // The session takes its copy during the event, which saves ours and a tick of the stream's.
        if (stream.readableFlowing && stream.readableLength === 0) stream.emit("data", chunk);
        else this.#wanted = stream.push(Buffer.from(chunk));
      }
      this.#reading = false;
    } catch (error) {
      stream.destroy(error as Error);
    }
  }

  async #write(chunk: Uint8Array, done: (error?: Error) => void): Promise<void> {
    this.#writing = true;
    try {
      await writeAll(this.#socket, chunk);
    } catch (error) {
      // Passing the error to `done` would destroy the stream, with bytes still to be read.
      this.#writeError ??= error as Error;
    }
    this.#writing = false;
    // The session may write more from within this.
    done();
    if (this.#writing) return;
    if (this.#writeError === undefined) this.#flush?.resolve();
    else this.#flush?.reject(this.#writeError);
    this.#flush = undefined;
  }
}
