import { ProtocolError } from "../errors.ts";
import { Control, FRAME_CREDIT } from "./control.ts";

/** How much a stream's sender may be ahead of its reader. */
export const WINDOW_BYTES = 4 << 20;

/** What each direction of a stream needs of the session. */
export interface SessionPort {
  control(kind: Control, count?: number): void;
  /** One direction has ended well. */
  onDirectionDone(): void;
}

/** The incoming direction of a stream. Credit goes back as the application reads. */
export class StreamReceiver {
  readonly readable: ReadableStream<Uint8Array>;
  /** Whether nothing more is expected from the peer. */
  done = false;
  /** Whether the application has read to the end, or cancelled. */
  consumed = false;
  readonly #session: SessionPort;
  #controller!: ReadableStreamDefaultController<Uint8Array>;
  #chunks: Uint8Array[] = [];
  #wanted = false;
  #received = 0;
  #credit = WINDOW_BYTES;
  #owed = 0;

  constructor(session: SessionPort) {
    this.#session = session;
    this.readable = new ReadableStream({
      start: (controller) => void (this.#controller = controller),
      pull: () => {
        this.#wanted = true;
        this.#feed();
      },
      cancel: () => this.#cancel(),
    }, { highWaterMark: 0 });
  }

  /** `payload` is copied. */
  onData(payload: Uint8Array): void {
    if (this.consumed) return;
    if (this.done) throw new ProtocolError("data came after the end of the stream");
    if ((this.#credit -= payload.length + FRAME_CREDIT) < 0) {
      throw new ProtocolError("the peer sent more than it was given room for");
    }
    this.#received += payload.length;
    this.#chunks.push(new Uint8Array(payload));
    this.#feed();
  }

  onEnd(total: number): void {
    if (this.done) return;
    if (total !== this.#received) {
      throw new ProtocolError(`${this.#received} of ${total} bytes arrived`);
    }
    this.done = true;
    this.#session.control(Control.ACK);
    this.#feed();
    this.#session.onDirectionDone();
  }

  /** Data that arrived whole can still be read. */
  fail(error: Error): void {
    if (this.done) return;
    this.done = this.consumed = true;
    this.#chunks = [];
    this.#controller.error(error);
  }

  #feed(): void {
    if (!this.#wanted || this.consumed) return;
    const chunk = this.#chunks.shift();
    if (chunk === undefined) {
      if (!this.done) return;
      this.consumed = true;
      return this.#controller.close();
    }
    this.#wanted = false;
    this.#owed += chunk.length + FRAME_CREDIT;
    if (this.#owed >= WINDOW_BYTES / 4 && !this.done) {
      this.#session.control(Control.CREDIT, this.#owed);
      this.#credit += this.#owed;
      this.#owed = 0;
    }
    this.#controller.enqueue(chunk);
  }

  #cancel(): void {
    this.consumed = true;
    this.#chunks = [];
    if (this.done) return;
    this.done = true;
    this.#session.control(Control.CANCEL);
    this.#session.onDirectionDone();
  }
}
