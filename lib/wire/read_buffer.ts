import { ProtocolError } from "../base/errors.ts";
import type { Buffers } from "./buffers.ts";
import type { FrameBuffer } from "./frame.ts";

/** Where bytes come from. */
export interface ByteSource {
  /** Fills the start of `buffer` and returns the count, which may be 0; `null` at the end. */
  read(buffer: Uint8Array): Promise<number | null>;
}

/** Where bytes go. */
export interface ByteSink {
  /** Takes the start of `bytes` and returns the count. `bytes` is not used after that. */
  write(bytes: Uint8Array): Promise<number>;
}

/** What a connection holds while it waits for bytes. */
export const IDLE_BUFFER_BYTES = 20 * 1024;

/** Writes all of `bytes`. */
export async function writeAll(sink: ByteSink, bytes: Uint8Array): Promise<void> {
  for (let at = 0; at < bytes.length;) {
    at += await sink.write(at === 0 ? bytes : bytes.subarray(at));
  }
}

/**
 * Buffers a source so that a parser sees its input in one piece, at `start` to `end` of `bytes`.
 * It borrows a large buffer only while a large piece is arriving.
 */
export class ReadBuffer {
  bytes: Uint8Array;
  start = 0;
  end = 0;
  /** How many reads have returned, as a sign of life. */
  reads = 0;
  /** Told of each of them. */
  onRead: (() => void) | undefined = undefined;
  /** Whether a long run of frames is arriving. Whoever sets this must call `release` at the end. */
  bulky = false;
  readonly #source: ByteSource;
  readonly #buffers: Buffers;
  readonly #own = new Uint8Array(IDLE_BUFFER_BYTES);
  #borrowed: FrameBuffer | undefined;
  #bulk: Uint8Array | undefined;

  constructor(source: ByteSource, buffers: Buffers) {
    this.#source = source;
    this.#buffers = buffers;
    this.bytes = this.#own;
  }

  get available(): number {
    return this.end - this.start;
  }

  /** Whether the last read took all the room, so that the source may have had more. */
  get full(): boolean {
    return this.end === this.bytes.length;
  }

  /** Whether all is consumed, and the source had no more at the last read. */
  get drained(): boolean {
    return this.start === this.end && !this.full;
  }

  /**
   * Reads until `count` bytes are available, at most a `FrameBuffer`'s worth. Views of consumed
   * bytes are void after this. Returns false if the source ended with none, and throws if it ended
   * with too few.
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

  /** Like `fill`, where the end of the source is an error. Returns the bytes, still unconsumed. */
  async peek(count: number): Promise<Uint8Array> {
    if (!await this.fill(count)) throw new ProtocolError("the peer closed the connection");
    return this.bytes.subarray(this.start, this.start + count);
  }

  /** Consumes `count` available bytes. */
  take(count: number): Uint8Array {
    return this.bytes.subarray(this.start, this.start += count);
  }

  /** Gives up what was borrowed. Nothing may be read after this. */
  release(): void {
    if (this.#bulk !== undefined) this.#buffers.giveBulk();
    this.#bulk = undefined;
  }

  /** Moves the unconsumed bytes to the front of a buffer that can hold `count`. */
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
    if (this.bulky && (this.#bulk ??= this.#buffers.takeBulk()) !== undefined) return this.#bulk!;
    if (count <= this.#own.length) return this.#own;
    return (this.#borrowed ??= this.#buffers.frames.take()).out.bytes;
  }
}
