import { assertInvariant } from "../base/assert.ts";
import { isBytes } from "../base/bytes.ts";
import { invalid } from "../base/check.ts";
import { ProtocolError } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import { type FrameBuffer, frameOverhead, HEADROOM, MAX_FRAME_PAYLOAD } from "../wire/frame.ts";
import { FrameSupply } from "../wire/frame_supply.ts";
import { TimeSlice } from "../wire/time_slice.ts";
import { type FrameSink, WatermarkedOutput, type WaterMarks } from "../wire/watermarked_output.ts";
import { FRAME_CREDIT, StreamControlKind } from "./control.ts";
import type { LinkPort } from "./receiver.ts";

type Needs = Uses<"clock" | "timers" | "buffers">;

/**
 * A rate-limited stream that has fallen behind its rate may catch up on this many milliseconds of
 * sending in a burst. Without that allowance, every late timer would lower the average rate.
 */
const BURST_MS = 50;

/**
 * Writing pauses when `high` bytes wait for the socket, and resumes at `low`. The high mark is
 * about half of the default in `wire/watermarked_output.ts`, because all the streams of a node draw
 * their frames from one small pool of buffers.
 */
const MARKS: WaterMarks = { high: 5 * MAX_FRAME_PAYLOAD, low: MAX_FRAME_PAYLOAD };

/** What a stream's sender needs from the stream that owns it. */
export interface SenderPort extends LinkPort, FrameSink {
  abort(reason: unknown): void;
}

/**
 * The outgoing direction of a stream. It packs what the application writes into frames, within the
 * peer's flow-control credit and an optional rate limit. Closing `writable` resolves when the peer
 * has confirmed that it has every byte.
 */
export class StreamSender {
  readonly writable: WritableStream<Uint8Array>;
  /** Whether the peer has acknowledged the END, or has cancelled this direction. */
  done = false;
  /** Whether the application has begun to close `writable`. */
  closing = false;
  readonly #parts: Needs;
  readonly #link: SenderPort;
  readonly #output: WatermarkedOutput;
  readonly #timeSlice: TimeSlice;
  readonly #bytesPerMs: number;
  #controller!: WritableStreamDefaultController;
  /** How many more bytes the peer allows this end to send. */
  #credit = 0;
  /**
   * Under a rate limit, the time at which all the frames so far would have finished sending at
   * exactly that rate. A frame is delayed until this time.
   */
  #paidUntil: number;
  #endSent = false;
  #failure: Error | undefined;
  /** The functions that resume the pending calls of `#waitForPeer`. */
  #wakers: (() => void)[] = [];

  constructor(parts: Needs, link: SenderPort, bytesPerSecond: number = Infinity) {
    this.#parts = parts;
    this.#link = link;
    this.#bytesPerMs = bytesPerSecond / 1000;
    this.#paidUntil = parts.clock.now();
    this.#output = new WatermarkedOutput(
      { writeMany: (frames) => this.#send(frames) },
      new FrameSupply(parts.buffers, frameOverhead("crc")),
      this.#timeSlice = new TimeSlice(parts.clock),
      MARKS,
    );
    this.writable = new WritableStream({
      start: (controller) => {
        this.#controller = controller;
        // The sink's `abort` method is called only after the current write, which may be blocked
        // for lack of credit. The signal fires at once.
        controller.signal.addEventListener(
          "abort",
          () => this.done || link.abort(controller.signal.reason),
        );
      },
      write: (chunk) => this.#write(chunk),
      close: () => this.#close(),
    });
  }

  /** How many bytes the application has written. */
  get written(): number {
    return this.#output.position;
  }

  onCredit(count: number): void {
    this.#credit += count;
    this.#wake();
  }

  onAck(): void {
    if (!this.#endSent) throw new ProtocolError("the peer confirmed an end that was not sent");
    this.#finish();
  }

  /**
   * Handles the peer's CANCEL. If nothing has been written, no data was lost, so `writable` is not
   * errored and can still be closed normally.
   */
  onCancel(error: Error): void {
    if (this.written > 0) this.fail(error);
    else this.#output.discard(error);
    this.#finish();
  }

  /** Errors `writable` because the stream has failed, unless this direction is already done. */
  fail(error: Error): void {
    if (!this.done) this.error(error);
  }

  /** Errors `writable`, even if this direction is done. That also stops a pipe into `writable`. */
  error(error: Error): void {
    this.#failure ??= error;
    this.#output.discard(error);
    // If the application is aborting `writable`, erroring it too would replace the abort's reason.
    if (!this.#controller.signal.aborted) this.#controller.error(error);
    this.#wake();
  }

  #finish(): void {
    this.done = true;
    this.#wake();
    this.#link.onDirectionDone();
  }

  async #write(chunk: Uint8Array): Promise<void> {
    try {
      if (!isBytes(chunk)) invalid("A stream's chunk", "a Uint8Array", chunk);
      for (let at = 0; at < chunk.length;) {
        while (this.#credit <= FRAME_CREDIT) {
          // `flush` throws if the peer has cancelled, which ends this loop.
          await this.#output.flush();
          if (!this.done && this.#credit <= FRAME_CREDIT) await this.#waitForPeer();
        }
        const count = Math.min(chunk.length - at, this.#credit - FRAME_CREDIT, MAX_FRAME_PAYLOAD);
        await this.#spend(chunk.subarray(at, at += count));
      }
      this.#output.flushSoon();
      if (this.#timeSlice.isOver()) await this.#timeSlice.next();
    } catch (error) {
      if (!this.done) this.#link.abort(error);
      throw error;
    }
  }

  /**
   * Appends `bytes` to the output and deducts their credit. The caller passes at most one frame's
   * worth, so at most one new frame is begun, and `FRAME_CREDIT` is charged at most once.
   */
  #spend(bytes: Uint8Array): Promise<void> {
    return this.#output.writeFrom(bytes.length, (out, offset, count) => {
      this.#credit -= out.position === HEADROOM ? count + FRAME_CREDIT : count;
      assertInvariant(this.#credit >= 0, "a stream sends no more than its credit");
      out.bytes.set(bytes.subarray(offset, offset + count), out.position);
    });
  }

  async #close(): Promise<void> {
    this.closing = true;
    if (this.done) return;
    await this.#output.close();
    this.#endSent = true;
    this.#link.control({ kind: StreamControlKind.END, totalBytes: this.#output.position });
    while (!this.done) await this.#waitForPeer();
  }

  async #send(frames: readonly FrameBuffer[]): Promise<void> {
    if (this.#bytesPerMs === Infinity) return await this.#link.writeMany(frames);
    const { clock, timers } = this.#parts;
    for (const frame of frames) {
      this.#paidUntil = Math.max(this.#paidUntil, clock.now() - BURST_MS) +
        frame.length / this.#bytesPerMs;
      if (this.#paidUntil > clock.now()) await timers.sleep(this.#paidUntil - clock.now());
      await this.#link.writeMany([frame]);
    }
  }

  /** Waits until credit, an ACK or a CANCEL arrives. Throws if the stream has failed. */
  async #waitForPeer(): Promise<void> {
    if (this.#failure === undefined) {
      await new Promise<void>((resolve) => this.#wakers.push(resolve));
    }
    if (this.#failure !== undefined) throw this.#failure;
  }

  #wake(): void {
    for (const wake of this.#wakers.splice(0)) wake();
  }
}
