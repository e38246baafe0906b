import { type Buffers, FRAMES_PER_CALL } from "./buffers.ts";
import { FRAME_BUFFER_BYTES, FrameBuffer } from "./frame.ts";

/** A bulk buffer that frames are being cut from. */
interface FrameRun {
  readonly bytes: Uint8Array;
  last: FrameBuffer | undefined;
  taken: number;
  given: number;
}

/**
 * The frames of one long output. It lays them end to end, so that once they are framed in place,
 * several leave in one write with no copy. When no bulk buffer is free, they are separate ones.
 */
export class FrameSupply {
  readonly #buffers: Buffers;
  readonly #gap: number;
  /** Oldest first. Each has a frame that is in use. */
  readonly #runs: FrameRun[] = [];

  /** `gap` is what framing puts between one payload and the next. */
  constructor(buffers: Buffers, gap: number) {
    this.#buffers = buffers;
    this.#gap = gap;
  }

  /** Nothing more may be written into the frame that was taken before. */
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

  /** Any write of the frame must have ended well. */
  give(frame: FrameBuffer): void {
    const index = this.#runs.findIndex(({ bytes }) => bytes.buffer === frame.out.bytes.buffer);
    if (index < 0) return this.#buffers.frames.give(frame);
    const run = this.#runs[index];
    if (++run.given < run.taken) return;
    this.#runs.splice(index, 1);
    this.#buffers.giveBulk(run.bytes);
  }

  /** Lets go of the frames that were not given back. None may be given after this. */
  abandon(): void {
    while (this.#runs.pop() !== undefined) this.#buffers.giveBulk();
  }
}
