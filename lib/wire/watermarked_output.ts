import { assertInvariant } from "../base/assert.ts";
import type { ByteWriter } from "../codec/data_output.ts";
import { FRAMES_PER_CALL } from "./buffers.ts";
import { type FrameBuffer, MAX_FRAME_PAYLOAD } from "./frame.ts";
import type { FrameSupply } from "./frame_supply.ts";
import type { TimeSlice } from "./time_slice.ts";

/** Writes frames to the network. `writeMany` is never called while an earlier call is pending. */
export interface FrameSink {
  writeMany(frames: readonly FrameBuffer[]): Promise<void>;
}

/**
 * The backpressure thresholds, in bytes that are flushed but not yet accepted by the sink. If a
 * flush would take that count above `high`, the flush waits until the count has fallen to `low`.
 */
export interface WaterMarks {
  readonly high: number;
  readonly low: number;
}

/** Allows one full batch of frames to be queued, and resumes when one frame's worth is left. */
const DEFAULT_MARKS: WaterMarks = {
  high: FRAMES_PER_CALL * MAX_FRAME_PAYLOAD,
  low: MAX_FRAME_PAYLOAD,
};

/**
 * Splits a large message or a stream into frames and writes them to a sink, with backpressure so
 * that memory stays bounded. It corresponds to Cassandra's `AsyncChannelOutputPlus`.
 *
 * Writes fill the current frame. A flush queues that frame, and a background loop writes the queued
 * frames to the sink in batches. There must be only one writer, which awaits each call before it
 * makes the next. If the sink fails, later calls throw the sink's error.
 */
export class WatermarkedOutput {
  /** The total payload bytes that have been queued for the sink. */
  flushed = 0;
  /** The total payload bytes that the sink has accepted. */
  flushedToNetwork = 0;
  readonly #sink: FrameSink;
  readonly #supply: FrameSupply;
  readonly #timeSlice: TimeSlice;
  readonly #marks: WaterMarks;
  /** The flushed frames that the sink has not yet accepted, oldest first. */
  readonly #inFlight: FrameBuffer[] = [];
  /** The frame that writes are filling. */
  #current: FrameBuffer | undefined;
  /** Whether the background loop, `#drainToSink`, is running. */
  #draining = false;
  #flushWanted = false;
  #failure: { error: unknown } | undefined;
  /** Wakes the writer, if it is waiting for the sink to make progress. */
  #wake: (() => void) | undefined;

  constructor(
    sink: FrameSink,
    supply: FrameSupply,
    timeSlice: TimeSlice,
    marks: WaterMarks = DEFAULT_MARKS,
  ) {
    this.#sink = sink;
    this.#supply = supply;
    this.#timeSlice = timeSlice;
    this.#marks = marks;
  }

  /** The total payload bytes that have been written to this output, flushed or not. */
  get position(): number {
    return this.flushed + (this.#current?.length ?? 0);
  }

  /** The writer of the current frame, so that a short header can be written directly into it. */
  get out(): ByteWriter {
    return (this.#current ??= this.#supply.take().begin(false)).out;
  }

  /**
   * Copies `bytes` into frames. It waits whenever backpressure delays the flush of a full frame.
   */
  write(bytes: Uint8Array): Promise<void> {
    return this.writeFrom(
      bytes.length,
      (out, offset, count) => out.bytes.set(bytes.subarray(offset, offset + count), out.position),
    );
  }

  /**
   * Writes `length` bytes that the caller supplies piece by piece. Each call to `copy` must put
   * `count` bytes, starting at `offset` in the caller's data, into `out` at `out.position`.
   */
  async writeFrom(
    length: number,
    copy: (out: ByteWriter, offset: number, count: number) => void,
  ): Promise<void> {
    for (let offset = 0; offset < length;) {
      if (this.#current?.length === MAX_FRAME_PAYLOAD) await this.flush();
      this.#throwIfFailed();
      const out = this.out;
      const count = Math.min(length - offset, MAX_FRAME_PAYLOAD - this.#current!.length);
      copy(out, offset, count);
      out.position += count;
      offset += count;
    }
  }

  /**
   * Queues the current frame for the sink, after waiting for backpressure if necessary. It does not
   * wait for that frame to be written.
   */
  async flush(): Promise<void> {
    this.#throwIfFailed();
    const frame = this.#current;
    if (frame === undefined) return;
    const { high, low } = this.#marks;
    if (this.flushed - this.flushedToNetwork > Math.max(low, high - frame.length)) {
      while (this.flushed - this.flushedToNetwork > low) await this.#waitForSink();
    }
    // A frame occupies a whole buffer however few bytes it holds, so the number of queued frames is
    // limited as well as their bytes.
    while (this.#inFlight.length >= FRAMES_PER_CALL) await this.#waitForSink();
    this.#queueCurrentFrame();
    if (!this.#draining) this.#drainToSink();
  }

  /**
   * Schedules a flush for when the sink is next idle, so that small writes until then share a
   * frame.
   */
  flushSoon(): void {
    this.#flushWanted = true;
    if (!this.#draining) this.#drainToSink();
  }

  /**
   * Declares that everything written so far is one whole message. If the message fits in a single
   * frame, that frame is marked as self-contained.
   */
  endMessage(): void {
    if (this.flushed === 0 && this.#current !== undefined) this.#current.selfContained = true;
  }

  /** Flushes, waits until the sink has accepted every frame, and then rejects further writes. */
  async close(): Promise<void> {
    await this.flush();
    while (this.#inFlight.length > 0) await this.#waitForSink();
    this.discard(CLOSED);
  }

  /**
   * Drops the bytes that have not been passed to the sink. A call that is waiting, and every later
   * write or flush, throws `error`.
   */
  discard(error: unknown = CLOSED): void {
    this.#failure ??= { error };
    if (this.#current !== undefined) this.#supply.give(this.#current);
    this.#current = undefined;
    this.#wake?.();
  }

  #queueCurrentFrame(): void {
    const frame = this.#current;
    if (frame === undefined) return;
    this.#current = undefined;
    this.#flushWanted = false;
    this.flushed += frame.length;
    this.#inFlight.push(frame);
  }

  #throwIfFailed(): void {
    if (this.#failure !== undefined) throw this.#failure.error;
  }

  async #waitForSink(): Promise<void> {
    await new Promise<void>((resolve) => this.#wake = resolve);
    this.#throwIfFailed();
  }

  /** Writes the queued frames to the sink in batches, until none is left or the output fails. */
  async #drainToSink(): Promise<void> {
    assertInvariant(!this.#draining, "an output makes one write to its sink at a time");
    this.#draining = true;
    try {
      do {
        // Yielding here lets the writer fill more frames, which then join this batch.
        await this.#timeSlice.wait();
        if (this.#flushWanted && this.#inFlight.length === 0) this.#queueCurrentFrame();
        if (this.#failure !== undefined || this.#inFlight.length === 0) break;
        const [frames, flushed] = [[...this.#inFlight], this.flushed];
        await this.#sink.writeMany(frames);
        this.flushedToNetwork = flushed;
        for (const frame of this.#inFlight.splice(0, frames.length)) this.#supply.give(frame);
        this.#wake?.();
      } while (this.#inFlight.length > 0 || this.#flushWanted);
    } catch (error) {
      this.discard(error);
    }
    if (this.#failure !== undefined) this.#supply.abandon();
    this.#draining = false;
  }
}

const CLOSED = new Error("the output is closed");
