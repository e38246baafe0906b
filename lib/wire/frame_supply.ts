import { assertInvariant } from "../base/assert.ts";
import { type Buffers, FRAMES_PER_CALL } from "./buffers.ts";
import { FRAME_BUFFER_BYTES, FrameBuffer } from "./frame.ts";

/** A borrowed bulk buffer, which is being divided into consecutive frames. */
interface FrameRun {
  readonly bytes: Uint8Array;
  /** The frame most recently taken from this buffer. The next frame starts where it ends. */
  last: FrameBuffer | undefined;
  /** How many frames have been taken from this buffer. */
  taken: number;
  /** How many of the taken frames have been given back. */
  given: number;
}

/**
 * Supplies the frame buffers for one large message or stream. It places consecutive frames next to
 * each other in a bulk buffer. Once the encoder has added their headers and trailers in place,
 * several frames can go to the socket in one write, with no copy. When no bulk buffer is free, it
 * supplies a separate buffer for each frame.
 */
export class FrameSupply {
  readonly #buffers: Buffers;
  readonly #gap: number;
  /**
   * The borrowed bulk buffers, oldest first. Each holds at least one frame that is still in use.
   */
  readonly #runs: FrameRun[] = [];

  /** `gap` is the number of bytes to leave between two payloads, for a trailer and a header. */
  constructor(buffers: Buffers, gap: number) {
    this.#buffers = buffers;
    this.#gap = gap;
  }

  /**
   * Takes the buffer for the next frame. The caller must write nothing more to the previous frame,
   * because the new frame may start directly after it.
   */
  take(): FrameBuffer {
    let run = this.#runs.at(-1);
    if (run === undefined || run.taken === FRAMES_PER_CALL) {
      const bytes = this.#buffers.takeBulk();
      if (bytes === undefined) return this.#buffers.frames.take();
      this.#runs.push(run = { bytes, last: undefined, taken: 0, given: 0 });
    }
    const { bytes, last } = run;
    const at = last === undefined
      ? 0
      : last.out.bytes.byteOffset - bytes.byteOffset + last.length + this.#gap;
    run.taken++;
    return run.last = new FrameBuffer(bytes.subarray(at, at + FRAME_BUFFER_BYTES));
  }

  /**
   * Gives a frame back for reuse. The frame must either have been written to the socket
   * successfully or never have been passed to it, because a failed write may still be using the
   * memory.
   */
  give(frame: FrameBuffer): void {
    const index = this.#runs.findIndex(({ bytes }) => bytes.buffer === frame.out.bytes.buffer);
    if (index < 0) {
      assertInvariant(
        frame.out.bytes.buffer.byteLength < 2 * FRAME_BUFFER_BYTES,
        "no frame of a bulk buffer is given back after that buffer's loan has ended",
      );
      return this.#buffers.frames.give(frame);
    }
    const run = this.#runs[index];
    if (++run.given < run.taken) return;
    this.#runs.splice(index, 1);
    this.#buffers.giveBulk(run.bytes);
  }

  /**
   * Ends the loans of all bulk buffers after a failure, without reusing their memory. Do not call
   * `give` afterwards.
   */
  abandon(): void {
    while (this.#runs.pop() !== undefined) this.#buffers.giveBulk();
  }
}
