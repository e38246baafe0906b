import { assertInvariant } from "../base/assert.ts";
import { ProtocolError } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import { type FrameBuffer, MAX_FRAME_PAYLOAD } from "../wire/frame.ts";
import { FRAME_CREDIT, StreamControlKind, type StreamControlMessage } from "./control.ts";

type Needs = Uses<"buffers" | "pool">;

/**
 * The flow-control window of each direction of a stream: the most bytes that may have been sent and
 * not yet read by the application.
 */
export const WINDOW_BYTES = 4 << 20;

/** What a stream's receiver and sender need from the stream that owns them. */
export interface LinkPort {
  control(message: StreamControlMessage): void;
  /** Called when one direction has ended without an error. */
  onDirectionDone(): void;
}

/**
 * Data that the application has not read yet. `frame` is the pooled buffer that holds it, if any.
 */
interface Chunk {
  bytes: Uint8Array;
  readonly frame: FrameBuffer | undefined;
}

/**
 * The incoming direction of a stream. It queues the data that arrives, and returns flow-control
 * credit to the peer as the application reads that data.
 */
export class StreamReceiver {
  readonly readable: ReadableStream<Uint8Array>;
  /** Whether no more data is expected, because of an END, a cancel at this end or a failure. */
  done = false;
  /** Whether `readable` is finished: it has been read to the end, cancelled or errored. */
  consumed = false;
  /** How many bytes have arrived in all. */
  received = 0;
  readonly #link: LinkPort;
  readonly #parts: Needs;
  #controller!: ReadableByteStreamController;
  #chunks: Chunk[] = [];
  /**
   * Whether the last read was a BYOB ("bring your own buffer") read. Such a reader gets a copy of
   * the data, so queued data can be kept in pooled buffers. A default reader takes ownership of
   * each chunk, so its chunks need buffers of their own.
   */
  #byob = false;
  /** Whether a read is waiting for data. */
  #readPending = false;
  /** How many more bytes the peer may send. */
  #credit = WINDOW_BYTES;
  /** Credit that reading has freed, and that has not been returned to the peer yet. */
  #creditOwed = 0;

  constructor(link: LinkPort, parts: Needs) {
    this.#parts = parts;
    this.#link = link;
    this.readable = new ReadableStream({
      type: "bytes",
      start: (controller) => void (this.#controller = controller),
      pull: () => {
        this.#readPending = true;
        this.#byob = this.#controller.byobRequest !== null;
        this.#deliver();
      },
      cancel: () => this.#cancel(),
    }, { highWaterMark: 0 });
  }

  /** Whether there is queued data that the application has not read. */
  get holdsData(): boolean {
    return this.#chunks.length > 0;
  }

  /** Takes the payload of a data frame. It is copied, so the caller may reuse the buffer. */
  onData(payload: Uint8Array): void {
    if (this.consumed) return;
    if (this.done) throw new ProtocolError("data came after the end of the stream");
    if ((this.#credit -= payload.length + FRAME_CREDIT) < 0) {
      throw new ProtocolError("the peer sent more than it was given room for");
    }
    this.received += payload.length;
    if (payload.length === 0) return this.#returnCredit(FRAME_CREDIT);
    const request = this.#readPending ? this.#controller.byobRequest : null;
    if (request === null) {
      this.#queueCopy(payload);
      return this.#deliver();
    }
    // A BYOB read is waiting, which means that the queue is empty. So the payload is copied
    // straight into the reader's buffer, and only what does not fit is queued.
    const target = request.view as Uint8Array;
    const count = Math.min(payload.length, target.length);
    target.set(payload.subarray(0, count));
    if (count < payload.length) this.#queueCopy(payload.subarray(count));
    this.#returnCredit(count < payload.length ? count : count + FRAME_CREDIT);
    this.#readPending = false;
    request.respond(count);
  }

  onEnd(total: number): void {
    if (this.done) return;
    if (total !== this.received) {
      throw new ProtocolError(`${this.received} of ${total} bytes arrived`);
    }
    this.done = true;
    this.#link.control({ kind: StreamControlKind.ACK });
    this.#deliver();
    this.#link.onDirectionDone();
  }

  /** Errors `readable`, unless all the data has already arrived. Complete data stays readable. */
  fail(error: Error): void {
    if (this.done) return;
    this.done = this.consumed = true;
    this.#chunks = [];
    this.#controller.error(error);
  }

  /** Queues a copy of `bytes`. */
  #queueCopy(bytes: Uint8Array): void {
    const { buffers, pool } = this.#parts;
    const { length } = bytes;
    const large = length > MAX_FRAME_PAYLOAD / 2;
    const frame = large && this.#byob ? buffers.frames.take() : undefined;
    const copy = frame?.out.bytes.subarray(0, length) ??
      (large ? pool.fresh(length) : new Uint8Array(length));
    copy.set(bytes);
    this.#chunks.push({ bytes: copy, frame });
  }

  /** Answers a waiting read with queued data, or with the end of the stream. */
  #deliver(): void {
    if (!this.#readPending || this.consumed || this.#chunks.length === 0 && !this.done) return;
    const request = this.#controller.byobRequest;
    this.#readPending = false;
    if (this.#chunks.length === 0) {
      this.consumed = true;
      try {
        this.#controller.close();
        request?.respond(0);
      } catch {
        // A BYOB reader asked for multi-byte elements, and the data ended in the middle of an
        // element. The runtime has already rejected that read, so there is nothing more to do.
      }
    } else if (request === null) {
      const { bytes, frame } = this.#chunks[0];
      const own = frame === undefined ? bytes : bytes.slice();
      this.#consume(own.length);
      this.#controller.enqueue(own as Uint8Array<ArrayBuffer>);
    } else request.respond(this.#copyTo(request.view as Uint8Array));
  }

  /** Moves as much queued data as fits into `target`, and returns the number of bytes moved. */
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

  /** Removes `count` bytes from the front of the first chunk, and frees their credit. */
  #consume(count: number): void {
    const chunk = this.#chunks[0];
    if (count < chunk.bytes.length) {
      chunk.bytes = chunk.bytes.subarray(count);
      return this.#returnCredit(count);
    }
    this.#chunks.shift();
    if (chunk.frame !== undefined) this.#parts.buffers.frames.give(chunk.frame);
    this.#returnCredit(count + FRAME_CREDIT);
  }

  /**
   * Adds to the credit that is owed to the peer. To keep CREDIT messages few, the credit is sent
   * only once it amounts to a quarter of the flow-control window.
   */
  #returnCredit(credit: number): void {
    if ((this.#creditOwed += credit) < WINDOW_BYTES / 4 || this.done) return;
    this.#link.control({ kind: StreamControlKind.CREDIT, bytes: this.#creditOwed });
    this.#credit += this.#creditOwed;
    assertInvariant(this.#credit <= WINDOW_BYTES, "a stream's credit never exceeds its window");
    this.#creditOwed = 0;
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
