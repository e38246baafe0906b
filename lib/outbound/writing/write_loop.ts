import { LARGE_MESSAGE_THRESHOLD } from "../../base/connection_type.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import { formatOf } from "../../wire/format.ts";
import { FrameWriter } from "../../wire/frame_io.ts";
import { FrameSupply } from "../../wire/frame_supply.ts";
import { ControlKind, MAX_CONTROL_BYTES, writeControlMessage } from "../../wire/control_message.ts";
import { TimeSlice } from "../../wire/time_slice.ts";
import { WatermarkedOutput } from "../../wire/watermarked_output.ts";
import type { SendQueue } from "./send_queue.ts";
import type { MessageHolder, OutboundMessage } from "../outbound_message.ts";
import { Packer } from "./packer.ts";
import { LinkShedder } from "./link_shedder.ts";

const { CLOSED } = RequestFailureReason;

/**
 * How long the loop pauses after shedding (dropping the messages that would arrive too late) has
 * emptied a queue. Without a pause, callers that retry at once would keep the thread in an endless
 * cycle of sending and shedding.
 */
const SHED_PAUSE_MS = 5;

/**
 * The most control messages that are put in one frame. This many fit even if each of them has the
 * greatest possible size, `MAX_CONTROL_BYTES`.
 */
const CONTROLS_PER_FRAME = 16;

/**
 * Writes to one link, on the dialler or on the acceptor. Control messages go first. Then the queues
 * that drain to the link are served round-robin. There is usually one queue, but a connection that
 * cannot get a link of its own shares another connection's link.
 */
export class WriteLoop implements MessageHolder {
  readonly link: Link;
  /** True while the loop has something to write. Otherwise it is stopped until `wake` is called. */
  busy = false;
  /** Called for each message as it is written, and again when a large message is complete. */
  onWrite: ((message: OutboundMessage, now: number) => void) | undefined = undefined;
  readonly #parts: Parts;
  /** A packer for each queue that has ever drained to this link. */
  readonly #packers: Packer[] = [];
  readonly #shedder = new LinkShedder(() => this.#nextPacker() !== undefined);
  readonly #writer: FrameWriter;
  /**
   * The bytes to leave free between consecutive frames in one buffer, for their headers and
   * checksums.
   */
  readonly #gap: number;
  /** Makes the loop yield to the event loop when it has used up a time slice. */
  readonly #timeSlice: TimeSlice;
  /**
   * The large message (over about 64 KiB) that is being written. Its payload is copied to the
   * socket piece by piece from its send queue's `PayloadStore`, which holds the bytes of queued
   * messages. So the message is removed from the queue only after its last piece is written.
   */
  #large: { message: OutboundMessage; queue: SendQueue; output: WatermarkedOutput } | undefined;
  /**
   * The number of the last frame written. A large message counts as one frame. The peer counts in
   * the same way, and uses the numbers to say which messages it has not read.
   */
  #frame = 0;

  /** The loop writes only control messages until a queue is attached with `SendQueue.drainTo`. */
  constructor(parts: Parts, link: Link) {
    const { socket, version, writeFraming } = link.handshake;
    const format = formatOf(version);
    this.link = link;
    this.#parts = parts;
    this.#writer = new FrameWriter(socket, format.encoder(writeFraming));
    this.#gap = format.gap(writeFraming);
    this.#timeSlice = new TimeSlice(parts.clock);
    link.onControlQueued = (): void => this.wake();
    link.observe({
      onControl: (message) =>
        message.kind === ControlKind.LAG &&
        this.#shedder.onLagReport(message.report, parts.clock.now()),
      onChange: () => link.writable || this.#loseCurrent(),
    });
  }

  /** Whether a frame of messages, or a large message, is partly written. */
  get inMessage(): boolean {
    return this.#large !== undefined || this.#packers.some(({ current }) => current !== undefined);
  }

  /** Returns this link's packer for `queue`, and creates the packer on first use. */
  packerOf(queue: SendQueue): Packer {
    const packers = this.#packers;
    return packers.find((packer) => packer.queue === queue) ??
      packers[packers.push(new Packer(this.#parts, queue, this.link.handshake, this.#shedder)) - 1];
  }

  wake(): void {
    if (this.busy) return;
    this.busy = true;
    this.#parts.scope.run(this.#drain);
  }

  /**
   * Called when the large message that is partly written expires or is aborted. The only way to
   * stop part-way through a message is to close the link. This does so if the message was aborted
   * and the link is not duplex, because nothing else would keep the receiver from running it.
   *
   * In the other cases this does nothing, and the message is written to its end. The receiver drops
   * an expired message by itself, and on a duplex link it is sent a CANCEL for an aborted message.
   */
  withdraw(_: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void {
    if (reason === "ABORTED" && this.link.heartbeat === undefined) this.link.close();
  }

  /** Drops the messages that were being written when the link failed. The rest stay queued. */
  #loseCurrent(): void {
    const { error } = this.link;
    const why = `the connection closed while it was being sent${
      error ? ` (${messageOf(error)})` : ""
    }`;
    for (const { current, queue } of this.#packers) {
      for (const lost of current?.messages.splice(0) ?? []) queue.lose(lost, CLOSED, why, error);
    }
    this.#large?.output.discard();
    this.#large?.queue.drop(this.#large.message, CLOSED, why, error);
    this.#large = undefined;
  }

  /** Returns the next packer that has messages, in round-robin order. */
  #nextPacker(): Packer | undefined {
    const packers = this.#packers;
    if (packers.length > 1) packers.push(packers.shift()!);
    for (const packer of packers) if (packer.hasMore) return packer;
  }

  readonly #drain = async (): Promise<void> => {
    const { clock, timers, buffers } = this.#parts;
    const { link } = this;
    try {
      // Wait for a microtask, so that consecutive synchronous sends go out in one write.
      await undefined;
      const wokeAt = timers.recent();
      link.heartbeat?.checkMissedBeat(wokeAt);
      this.#timeSlice.begin(wokeAt);
      for (let packer; link.writable;) {
        if (link.controlQueue.length > 0) await this.#writeControlMessages();
        else if ((packer = this.#nextPacker()) === undefined) break;
        else if (!packer.hasFewReplies && this.#timeSlice.isOver(timers.recent())) {
          await this.#timeSlice.next();
        } else if ((packer.first?.size ?? 0) > LARGE_MESSAGE_THRESHOLD) {
          await this.#writeLarge(packer, packer.first!);
        } else {
          const now = clock.now();
          const { frame, messages } = packer.next(now);
          this.#shedder.written += frame.length;
          if (messages.length > 0) {
            this.#recordWrite(messages, now);
            await this.#writer.write(frame);
          }
          packer.current = undefined;
          buffers.giveFrame(frame);
          packer.queue.sent(messages);
          if (messages.length === 0) await this.#pauseIfShedding(packer);
        }
      }
      this.#shedder.onDrained();
      if (link.heartbeat !== undefined) link.heartbeat.wroteAt = timers.recent();
      else if (link.ended) link.close();
    } catch (error) {
      link.on(link.heartbeat === undefined ? "close" : "writeError", error as Error);
    }
    this.busy = false;
  };

  async #writeControlMessages(): Promise<void> {
    const { buffers } = this.#parts;
    const controls = this.link.controlQueue.splice(0, CONTROLS_PER_FRAME);
    const frame = buffers.takeFrame(controls.length * MAX_CONTROL_BYTES);
    for (const control of controls) writeControlMessage(frame.out, control);
    this.#frame++;
    this.#shedder.written += frame.length;
    this.link.heartbeat!.onWrite(false);
    await this.#writer.write(frame);
    buffers.giveFrame(frame);
    if (controls.at(-1)!.kind === ControlKind.END) this.link.on("endWritten");
  }

  async #writeLarge(packer: Packer, message: OutboundMessage): Promise<void> {
    const { clock, buffers } = this.#parts;
    const { queue } = packer;
    const output = new WatermarkedOutput(
      this.#writer,
      new FrameSupply(buffers, this.#gap),
      this.#timeSlice,
    );
    const now = clock.now();
    const length = packer.begin(message, output.out, now, packer.stamp(now));
    if (length < 0) {
      output.discard();
      return this.#pauseIfShedding(packer);
    }
    this.#shedder.written += output.position + length;
    this.#recordWrite([message], now);
    message.holder = this;
    this.#large = { message, queue, output };
    await output.writeFrom(length, (out, offset, count) => {
      packer.copyPayload(message, offset, count, out);
    });
    // The prober expects the peer to receive bytes after the time that `onWrite` reports. So that
    // time is taken before the last write, which the peer may have read by the time it resolves.
    const lastWriteAt = clock.now();
    output.endMessage();
    await output.close();
    if (this.link.closed) return;
    this.#large = undefined;
    this.onWrite?.(message, lastWriteAt);
    queue.take(message);
    queue.sent([message]);
  }

  async #pauseIfShedding({ hasMore }: Packer): Promise<void> {
    if (this.#shedder.overload.detected && !hasMore) await this.#parts.timers.sleep(SHED_PAUSE_MS);
  }

  /**
   * Records that one frame of messages is about to be written. Each request is given its position:
   * the frame's number, and the request's index within the frame. If the link is lost, the peer
   * reports the first position that it did not read, which shows which requests never ran.
   */
  #recordWrite(messages: readonly OutboundMessage[], now: number): void {
    const { link, onWrite } = this;
    const frame = ++this.#frame;
    link.heartbeat?.onWrite(true);
    for (let index = 0; index < messages.length; index++) {
      const message = messages[index];
      if (message.request === undefined) link.expectConfirmation(message.deadline);
      else message.request.markWritten(link.sent!, frame, index);
      onWrite?.(message, now);
    }
  }
}
