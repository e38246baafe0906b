import type { ByteWriter } from "../codec/data_output.ts";
import { FRAMES_PER_CALL } from "./buffers.ts";
import { type FrameBuffer, MAX_FRAME_PAYLOAD } from "./frame.ts";
import type { FrameSupply } from "./frame_supply.ts";
import type { Pace } from "./pace.ts";

/** Where frames go. A write is not started before the last one has ended. */
export interface FrameSink {
  writeMany(frames: readonly FrameBuffer[]): Promise<void>;
}

/** A writer waits when a flush would put more than `high` bytes in flight, until `low` are. */
export interface WaterMarks {
  readonly high: number;
  readonly low: number;
}

const DEFAULT_MARKS: WaterMarks = {
  high: FRAMES_PER_CALL * MAX_FRAME_PAYLOAD,
  low: MAX_FRAME_PAYLOAD,
};

/**
 * Cuts a long run of bytes into frames, with bounded memory: Cassandra's `AsyncChannelOutputPlus`.
 * It has one writer, which awaits each call. The sink's error fails the calls after it.
 */
export class WatermarkedOutput {
  /** The bytes that were handed on for writing. */
  flushed = 0;
  /** The bytes that the sink has taken. */
  flushedToNetwork = 0;
  readonly #sink: FrameSink;
  readonly #supply: FrameSupply;
  readonly #pace: Pace;
  readonly #marks: WaterMarks;
  readonly #inFlight: FrameBuffer[] = [];
  #current: FrameBuffer | undefined;
  #pumping = false;
  #flushWanted = false;
  #failure: { error: unknown } | undefined;
  #wake: (() => void) | undefined;

  constructor(
    sink: FrameSink,
    supply: FrameSupply,
    pace: Pace,
    marks: WaterMarks = DEFAULT_MARKS,
  ) {
    this.#sink = sink;
    this.#supply = supply;
    this.#pace = pace;
    this.#marks = marks;
  }

  /** The bytes that were written, flushed or not. */
  get position(): number {
    return this.flushed + (this.#current?.length ?? 0);
  }

  /** The frame that is being filled, for a short header to be written straight into. */
  get out(): ByteWriter {
    return (this.#current ??= this.#supply.take().begin(false)).out;
  }

  write(bytes: Uint8Array): Promise<void> {
    return this.writeFrom(
      bytes.length,
      (out, offset, count) => out.bytes.set(bytes.subarray(offset, offset + count), out.position),
    );
  }

  /** Writes `length` bytes, which `copy` puts at `out.position` piece by piece. */
  async writeFrom(
    length: number,
    copy: (out: ByteWriter, offset: number, count: number) => void,
  ): Promise<void> {
    for (let offset = 0; offset < length;) {
      if (this.#current?.length === MAX_FRAME_PAYLOAD) await this.flush();
      this.#check();
      const out = this.out;
      const count = Math.min(length - offset, MAX_FRAME_PAYLOAD - this.#current!.length);
      copy(out, offset, count);
      out.position += count;
      offset += count;
    }
  }

  /** Hands on what was written, as soon as the marks allow. It does not wait for the network. */
  async flush(): Promise<void> {
    this.#check();
    const frame = this.#current;
    if (frame === undefined) return;
    const { high, low } = this.#marks;
    if (this.flushed - this.flushedToNetwork > Math.max(low, high - frame.length)) {
      while (this.flushed - this.flushedToNetwork > low) await this.#progress();
    }
    // Each frame takes a whole buffer however little it holds, so their count is bounded too.
    while (this.#inFlight.length >= FRAMES_PER_CALL) await this.#progress();
    this.#handOn();
    if (!this.#pumping) this.#pump();
  }

  /** Flushes when the sink is next free, so that the small writes before then share a frame. */
  flushSoon(): void {
    this.#flushWanted = true;
    if (!this.#pumping) this.#pump();
  }

  /** Says that what was written is one whole message, so that a lone frame is self-contained. */
  endMessage(): void {
    if (this.flushed === 0 && this.#current !== undefined) this.#current.selfContained = true;
  }

  /** Flushes, and resolves once the sink has everything. */
  async close(): Promise<void> {
    await this.flush();
    while (this.#inFlight.length > 0) await this.#progress();
    this.discard(CLOSED);
  }

  /** Drops what the sink has not been given. Calls that wait, and later ones, throw `error`. */
  discard(error: unknown = CLOSED): void {
    this.#failure ??= { error };
    if (this.#current !== undefined) this.#supply.give(this.#current);
    this.#current = undefined;
    this.#wake?.();
  }

  #handOn(): void {
    const frame = this.#current;
    if (frame === undefined) return;
    this.#current = undefined;
    this.#flushWanted = false;
    this.flushed += frame.length;
    this.#inFlight.push(frame);
  }

  #check(): void {
    if (this.#failure !== undefined) throw this.#failure.error;
  }

  async #progress(): Promise<void> {
    await new Promise<void>((resolve) => this.#wake = resolve);
    this.#check();
  }

  async #pump(): Promise<void> {
    this.#pumping = true;
    try {
      do {
        // Meanwhile the writer fills more frames.
        await this.#pace.wait();
        if (this.#flushWanted && this.#inFlight.length === 0) this.#handOn();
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
    this.#pumping = false;
  }
}

const CLOSED = new Error("the output is closed");
