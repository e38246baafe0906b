import { invalid } from "../base/check.ts";
import { ProtocolError } from "../base/errors.ts";
import type { Uses } from "../node/parts.ts";
import { type FrameBuffer, frameOverhead, MAX_FRAME_PAYLOAD } from "../wire/frame.ts";
import { FrameSupply } from "../wire/frame_supply.ts";
import { Pace } from "../wire/pace.ts";
import { type FrameSink, WatermarkedOutput, type WaterMarks } from "../wire/watermarked_output.ts";
import { Control, FRAME_CREDIT } from "./control.ts";
import type { LinkPort } from "./receiver.ts";

type Needs = Uses<"clock" | "timers" | "buffers">;

/** How much unused time a rate limit saves up, so that late timers do not lower the rate. */
const BURST_MS = 50;

/** A chunk takes about as long to pass through a Web Stream as this much takes to send. */
const CHUNK_COST_BYTES = 2048;

/** What waits here for credit adds to the window, so it is less than a message may have in flight. */
const MARKS: WaterMarks = { high: 5 * MAX_FRAME_PAYLOAD, low: MAX_FRAME_PAYLOAD };

/** What the outgoing direction needs of the link. */
export interface SenderPort extends LinkPort, FrameSink {
  abort(reason: unknown): void;
}

/** The outgoing direction of a stream. Closing it resolves when the peer has every byte. */
export class StreamSender {
  readonly writable: WritableStream<Uint8Array>;
  /** Whether the peer has confirmed the end, or wants no more. */
  done = false;
  /** Whether the application has begun to close it. */
  closing = false;
  readonly #parts: Needs;
  readonly #link: SenderPort;
  readonly #output: WatermarkedOutput;
  readonly #pace: Pace;
  readonly #bytesPerMs: number;
  #controller!: WritableStreamDefaultController;
  #credit = 0;
  #paidUntil: number;
  #endSent = false;
  #failure: Error | undefined;
  #wakers: (() => void)[] = [];

  constructor(parts: Needs, link: SenderPort, bytesPerSecond: number = Infinity) {
    this.#parts = parts;
    this.#link = link;
    this.#bytesPerMs = bytesPerSecond / 1000;
    this.#paidUntil = parts.clock.now();
    this.#output = new WatermarkedOutput(
      { writeMany: (frames) => this.#send(frames) },
      new FrameSupply(parts.buffers, frameOverhead("crc")),
      this.#pace = new Pace(parts.clock),
      MARKS,
    );
    this.writable = new WritableStream({
      start: (controller) => {
        this.#controller = controller;
        // The sink's own abort would wait for a write that may be blocked.
        controller.signal.addEventListener(
          "abort",
          () => this.done || link.abort(controller.signal.reason),
        );
      },
      write: (chunk) => this.#write(chunk),
      close: () => this.#close(),
    });
  }

  onCredit(count: number): void {
    this.#credit += count;
    this.#wake();
  }

  onAck(): void {
    if (!this.#endSent) throw new ProtocolError("the peer confirmed an end that was not sent");
    this.#finish();
  }

  /** A stream that has written nothing has lost nothing, and can still be closed. */
  onCancel(error: Error): void {
    if (this.#output.position > 0) this.fail(error);
    else this.#output.discard(error);
    this.#finish();
  }

  fail(error: Error): void {
    if (this.done) return;
    this.#failure ??= error;
    this.#output.discard(error);
    // Erroring the stream from inside its own abort would replace the caller's reason.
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
      if (!(chunk instanceof Uint8Array)) invalid("A stream's chunk", "a Uint8Array", chunk);
      await this.#output.write(chunk);
      this.#output.flushSoon();
      this.#pace.count(CHUNK_COST_BYTES);
      if (this.#pace.due) await this.#pace.wait();
    } catch (error) {
      if (!this.done) this.#link.abort(error);
      throw error;
    }
  }

  async #close(): Promise<void> {
    this.closing = true;
    if (this.done) return;
    await this.#output.close();
    this.#endSent = true;
    this.#link.control(Control.END, this.#output.position);
    while (!this.done) await this.#change();
  }

  async #send(frames: readonly FrameBuffer[]): Promise<void> {
    if (this.#bytesPerMs === Infinity) return await this.#sendOnCredit(frames);
    const { clock, timers } = this.#parts;
    for (const frame of frames) {
      this.#paidUntil = Math.max(this.#paidUntil, clock.now() - BURST_MS) +
        frame.length / this.#bytesPerMs;
      if (this.#paidUntil > clock.now()) await timers.sleep(this.#paidUntil - clock.now());
      await this.#sendOnCredit([frame]);
    }
  }

  async #sendOnCredit(frames: readonly FrameBuffer[]): Promise<void> {
    const cost = frames.reduce((sum, frame) => sum + frame.length + FRAME_CREDIT, 0);
    while (this.#credit < cost) await this.#change();
    this.#credit -= cost;
    await this.#link.writeMany(frames);
  }

  async #change(): Promise<void> {
    if (this.#failure === undefined) {
      await new Promise<void>((resolve) => this.#wakers.push(resolve));
    }
    if (this.#failure !== undefined) throw this.#failure;
  }

  #wake(): void {
    for (const wake of this.#wakers.splice(0)) wake();
  }
}
