import { assertInvariant } from "../base/assert.ts";
import { ProtocolError } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import { type FrameBuffer, MAX_FRAME_PAYLOAD } from "../wire/frame.ts";
import { FRAME_CREDIT, StreamControlKind, type StreamControlMessage } from "./control.ts";

type Needs = Uses<"buffers" | "pool">;

/** How much a stream's sender may be ahead of its reader. */
export const WINDOW_BYTES = 4 << 20;

/** What each direction of a stream needs of the link. */
export interface LinkPort {
  control(message: StreamControlMessage): void;
  /** One direction has ended well. */
  onDirectionDone(): void;
}

/** Data that awaits the reader, and the pooled buffer that it lies in, if any. */
interface Chunk {
  bytes: Uint8Array;
  readonly frame: FrameBuffer | undefined;
}

/** The incoming direction of a stream. Credit goes back as the application reads. */
export class StreamReceiver {
  readonly readable: ReadableStream<Uint8Array>;
  /** Whether nothing more is expected from the peer. */
  done = false;
  /** Whether the application has read to the end, or cancelled. */
  consumed = false;
  /** The bytes that have arrived. */
  received = 0;
  readonly #link: LinkPort;
  readonly #parts: Needs;
  #controller!: ReadableByteStreamController;
  #chunks: Chunk[] = [];
  /** Whether the reader brings its own buffer, so that the data can wait in pooled ones. */
  #byob = false;
  #wanted = false;
  #credit = WINDOW_BYTES;
  #owed = 0;

  constructor(link: LinkPort, parts: Needs) {
    this.#parts = parts;
    this.#link = link;
    this.readable = new ReadableStream({
      type: "bytes",
      start: (controller) => void (this.#controller = controller),
      pull: () => {
        this.#wanted = true;
        this.#byob = this.#controller.byobRequest !== null;
        this.#feed();
      },
      cancel: () => this.#cancel(),
    }, { highWaterMark: 0 });
  }

  /** Whether data waits to be read. */
  get holdsData(): boolean {
    return this.#chunks.length > 0;
  }

  /** `payload` is copied. */
  onData(payload: Uint8Array): void {
    if (this.consumed) return;
    if (this.done) throw new ProtocolError("data came after the end of the stream");
    if ((this.#credit -= payload.length + FRAME_CREDIT) < 0) {
      throw new ProtocolError("the peer sent more than it was given room for");
    }
    this.received += payload.length;
    if (payload.length === 0) return this.#repay(FRAME_CREDIT);
    const request = this.#wanted ? this.#controller.byobRequest : null;
    if (request === null) {
      this.#keep(payload);
      return this.#feed();
    }
    // The reader waits with a buffer of its own, so nothing is queued and no copy need come between.
    const target = request.view as Uint8Array;
    const count = Math.min(payload.length, target.length);
    target.set(payload.subarray(0, count));
    if (count < payload.length) this.#keep(payload.subarray(count));
    this.#repay(count < payload.length ? count : count + FRAME_CREDIT);
    this.#wanted = false;
    request.respond(count);
  }

  onEnd(total: number): void {
    if (this.done) return;
    if (total !== this.received) {
      throw new ProtocolError(`${this.received} of ${total} bytes arrived`);
    }
    this.done = true;
    this.#link.control({ kind: StreamControlKind.ACK });
    this.#feed();
    this.#link.onDirectionDone();
  }

  /** Data that arrived whole can still be read. */
  fail(error: Error): void {
    if (this.done) return;
    this.done = this.consumed = true;
    this.#chunks = [];
    this.#controller.error(error);
  }

  /** Queues a copy of `bytes`. */
  #keep(bytes: Uint8Array): void {
    const { buffers, pool } = this.#parts;
    const { length } = bytes;
    const large = length > MAX_FRAME_PAYLOAD / 2;
    const frame = large && this.#byob ? buffers.frames.take() : undefined;
    const copy = frame?.out.bytes.subarray(0, length) ??
      (large ? pool.fresh(length) : new Uint8Array(length));
    copy.set(bytes);
    this.#chunks.push({ bytes: copy, frame });
  }

  #feed(): void {
    if (!this.#wanted || this.consumed || this.#chunks.length === 0 && !this.done) return;
    const request = this.#controller.byobRequest;
    this.#wanted = false;
    if (this.#chunks.length === 0) {
      this.consumed = true;
      try {
        this.#controller.close();
        request?.respond(0);
      } catch {
        // The data ended inside an element of the reader's typed array, which errors its read.
      }
    } else if (request === null) {
      const { bytes, frame } = this.#chunks[0];
      const own = frame === undefined ? bytes : bytes.slice();
      this.#consume(own.length);
      this.#controller.enqueue(own as Uint8Array<ArrayBuffer>);
    } else request.respond(this.#copyTo(request.view as Uint8Array));
  }

  #copyTo(target: Uint8Array): number {
    let filled = 0;
    while (filled < target.length && this.#chunks.length > 0) {
      const part = this.#chunks[0].bytes.subarray(0, target.length - filled);
      target.set(part, filled);
      filled += part.length;
      this.#consume(part.length);
    }
    return filled;
  }

  /** Drops bytes from the front of the first chunk. */
  #consume(count: number): void {
    const chunk = this.#chunks[0];
    if (count < chunk.bytes.length) {
      chunk.bytes = chunk.bytes.subarray(count);
      return this.#repay(count);
    }
    this.#chunks.shift();
    if (chunk.frame !== undefined) this.#parts.buffers.frames.give(chunk.frame);
    this.#repay(count + FRAME_CREDIT);
  }

  #repay(credit: number): void {
    if ((this.#owed += credit) < WINDOW_BYTES / 4 || this.done) return;
    this.#link.control({ kind: StreamControlKind.CREDIT, bytes: this.#owed });
    this.#credit += this.#owed;
    assertInvariant(this.#credit <= WINDOW_BYTES, "a stream's credit never exceeds its window");
    this.#owed = 0;
  }

  #cancel(): void {
    this.consumed = true;
    this.#chunks = [];
    if (this.done) return;
    this.done = true;
    this.#link.control({ kind: StreamControlKind.CANCEL });
    this.#link.onDirectionDone();
  }
}
