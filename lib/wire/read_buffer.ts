import { assertInvariant } from "../base/assert.ts";
import { ProtocolError } from "../base/errors.ts";
import type { Buffers } from "./buffers.ts";
import type { FrameBuffer } from "./frame.ts";

/** The reading half of a socket, or anything else that bytes can be read from. */
export interface ByteSource {
  /**
   * Reads bytes into the start of `buffer`. Resolves to their count, which may be 0, or to `null`
   * at the end of the input.
   */
  read(buffer: Uint8Array): Promise<number | null>;
}

/** The writing half of a socket, or anything else that bytes can be written to. */
export interface ByteSink {
  /**
   * Writes some or all of `bytes`, from its start, and resolves to the count written. The caller
   * may reuse `bytes` once the promise has resolved.
   */
  write(bytes: Uint8Array): Promise<number>;
}

/**
 * The size in bytes of the read buffer that each connection keeps for itself. It is small so that
 * many idle connections take little memory. A larger frame is read into a borrowed buffer.
 */
export const IDLE_BUFFER_BYTES = 20 * 1024;

/** Writes all of `bytes`, calling the sink again after each partial write. */
export async function writeAll(sink: ByteSink, bytes: Uint8Array): Promise<void> {
  for (let at = 0; at < bytes.length;) {
    at += await sink.write(at === 0 ? bytes : bytes.subarray(at));
  }
}

/**
 * Buffers the bytes from a source so that a parser sees them contiguously: the unconsumed bytes lie
 * in `bytes`, from `start` up to `end`. It normally uses a small buffer of its own, and borrows a
 * larger buffer from the service's pools only while a large frame is arriving.
 */
export class ReadBuffer {
  bytes: Uint8Array;
  start = 0;
  end = 0;
  /** How many reads from the source have completed. A change shows that the peer is alive. */
  reads = 0;
  /** Called after each completed read from the source. */
  onRead: (() => void) | undefined = undefined;
  /**
   * Set this while a large message or a stream is arriving. A bulk buffer is then borrowed, if one
   * is free, so that one read can fetch several frames. Code that sets this must call `release`
   * when the connection ends.
   */
  useBulkBuffer = false;
  readonly #source: ByteSource;
  readonly #buffers: Buffers;
  readonly #own = new Uint8Array(IDLE_BUFFER_BYTES);
  /** The borrowed buffer for one frame, while a frame is too large for `#own`. */
  #borrowed: FrameBuffer | undefined;
  /** The borrowed buffer for several frames, while `useBulkBuffer` is set. */
  #bulk: Uint8Array | undefined;

  constructor(source: ByteSource, buffers: Buffers) {
    this.#source = source;
    this.#buffers = buffers;
    this.bytes = this.#own;
  }

  /** The number of bytes that have been read from the source and not yet consumed. */
  get available(): number {
    return this.end - this.start;
  }

  /**
   * Whether the last read filled the buffer, which suggests that the source has more bytes ready.
   */
  get full(): boolean {
    return this.end === this.bytes.length;
  }

  /** Whether every buffered byte is consumed, and the last read took all that the source had. */
  get drained(): boolean {
    return this.start === this.end && !this.full;
  }

  /**
   * Reads until `count` bytes are available. `count` must not exceed `FRAME_BUFFER_BYTES`. This may
   * move the buffered bytes, so views from earlier calls to `take` or `peek` become invalid.
   *
   * Resolves to false if the source ended with no bytes available. Throws if it ended with some
   * bytes available, but fewer than `count`.
   */
  async fill(count: number): Promise<boolean> {
    if (this.available >= count) return true;
    this.#makeRoom(count);
    while (this.end < count) {
      const read = await this.#source.read(
        this.end === 0 ? this.bytes : this.bytes.subarray(this.end),
      );
      if (read === null) {
        if (this.end === 0) return false;
        throw new ProtocolError("the connection ended in the middle of a frame or a handshake");
      }
      this.end += read;
      this.reads++;
      this.onRead?.();
    }
    return true;
  }

  /**
   * Waits for `count` bytes and returns a view of them, without consuming them. Unlike `fill`, it
   * throws whenever the source ends first.
   */
  async peek(count: number): Promise<Uint8Array> {
    if (!await this.fill(count)) throw new ProtocolError("the peer closed the connection");
    return this.bytes.subarray(this.start, this.start + count);
  }

  /** Consumes `count` bytes, which must already be available, and returns a view of them. */
  take(count: number): Uint8Array {
    assertInvariant(count <= this.end - this.start, "only bytes that have arrived are consumed");
    return this.bytes.subarray(this.start, this.start += count);
  }

  /**
   * Ends the loan of the bulk buffer, if there is one. The buffer is not reused, because a pending
   * read may still write to it. Nothing may be read after this call.
   */
  release(): void {
    if (this.#bulk !== undefined) this.#buffers.giveBulk();
    this.#bulk = undefined;
  }

  /**
   * Moves the unconsumed bytes to the front of a buffer that can hold `count` bytes, and returns a
   * borrowed buffer that is no longer needed to its pool.
   */
  #makeRoom(count: number): void {
    const { bytes, start, end } = this;
    this.start = 0;
    this.end = end - start;
    this.bytes = this.#storageFor(count);
    if (this.bytes === bytes) {
      if (this.end > 0) bytes.copyWithin(0, start, end);
      return;
    }
    this.bytes.set(bytes.subarray(start, end));
    if (bytes === this.#bulk) {
      this.#buffers.giveBulk(bytes);
      this.#bulk = undefined;
    } else if (bytes !== this.#own) {
      this.#buffers.frames.give(this.#borrowed!);
      this.#borrowed = undefined;
    }
  }

  #storageFor(count: number): Uint8Array {
    if (this.useBulkBuffer && (this.#bulk ??= this.#buffers.takeBulk()) !== undefined) {
      return this.#bulk!;
    }
    if (count <= this.#own.length) return this.#own;
    return (this.#borrowed ??= this.#buffers.frames.take()).out.bytes;
  }
}
