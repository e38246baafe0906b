import { LARGE_MESSAGE_THRESHOLD } from "../../base/connection_type.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import type { Link } from "../../connect/link.ts";
import type { Parts } from "../../node/parts.ts";
import { formatOf } from "../../wire/format.ts";
import { FrameWriter } from "../../wire/frame_io.ts";
import { FrameSupply } from "../../wire/frame_supply.ts";
import { ControlKind, MAX_CONTROL_BYTES, writeControlMessage } from "../../wire/control_message.ts";
import { Pace } from "../../wire/pace.ts";
import { WatermarkedOutput } from "../../wire/watermarked_output.ts";
import type { SendQueue } from "./send_queue.ts";
import type { MessageHolder, OutboundMessage } from "../outbound_message.ts";
import { Packer } from "./packer.ts";
import { LinkShedder } from "./link_shedder.ts";

const { CLOSED } = RequestFailureReason;

/** The pause after a queue was shed to its end, so that callers who retry at once cannot spin. */
const SHED_PAUSE_MS = 5;

/** The most control messages in a frame, which holds that many of the largest. */
const CONTROLS_PER_FRAME = 16;

/** One link's write loop, at either end: control messages first, and then those of its queues in turn. */
export class WriteLoop implements MessageHolder {
  readonly link: Link;
  /** Whether the loop is running. */
  busy = false;
  /** Told of each message as it is written. */
  onWrite: ((message: OutboundMessage, now: number) => void) | undefined = undefined;
  readonly #parts: Parts;
  /** One for each queue that it has taken: its connection's, and those that share the link. */
  readonly #packers: Packer[] = [];
  readonly #shedder = new LinkShedder(() => this.#nextPacker() !== undefined);
  readonly #writer: FrameWriter;
  readonly #gap: number;
  readonly #pace: Pace;
  /** The large message that is being written. It stays in its queue, which holds its payload. */
  #large: { message: OutboundMessage; queue: SendQueue; output: WatermarkedOutput } | undefined;
  /** Counts self-contained frames and large messages, as the peer does for its goodbye. */
  #frame = 0;

  /** It writes no message until a queue is drained to it. */
  constructor(parts: Parts, link: Link) {
    const { socket, version, writeFraming } = link.handshake;
    const format = formatOf(version);
    this.link = link;
    this.#parts = parts;
    this.#writer = new FrameWriter(socket, format.encoder(writeFraming));
    this.#gap = format.gap(writeFraming);
    this.#pace = new Pace(parts.clock);
    link.onControlQueued = (): void => this.wake();
    link.observe({
      onControl: (message) =>
        message.kind === ControlKind.LAG &&
        this.#shedder.onLagReport(message.report, parts.clock.now()),
      onChange: () => link.writable || this.#loseCurrent(),
    });
  }

  /** Whether it is in the middle of writing messages. */
  get inMessage(): boolean {
    return this.#large !== undefined || this.#packers.some(({ current }) => current !== undefined);
  }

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

  withdraw(_: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void {
    // Only closing the socket can stop a message in the middle. One that has expired is finished,
    // since the receiver skips it, and so is one that the receiver can be told to cancel.
    if (reason === "ABORTED" && this.link.heartbeat === undefined) this.link.close();
  }

  /** Ends what was being written. The rest of each queue is untouched. */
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

  /** The packer whose turn it is, of those that have messages. */
  #nextPacker(): Packer | undefined {
    const packers = this.#packers;
    if (packers.length > 1) packers.push(packers.shift()!);
    for (const packer of packers) if (packer.hasMore) return packer;
  }

  readonly #drain = async (): Promise<void> => {
    const { clock, timers, buffers } = this.#parts;
    const { link } = this;
    try {
      // The sends of one turn go out in one write.
      await undefined;
      const wokeAt = timers.recent();
      link.heartbeat?.checkThaw(wokeAt);
      this.#pace.begin(wokeAt);
      for (let packer; link.writable;) {
        if (link.controlQueue.length > 0) await this.#writeControlMessages();
        else if ((packer = this.#nextPacker()) === undefined) break;
        else if (!packer.hasFewReplies && this.#pace.isOver(timers.recent())) {
          await this.#pace.next();
        } else if ((packer.first?.size ?? 0) > LARGE_MESSAGE_THRESHOLD) {
          await this.#writeLarge(packer, packer.first!);
        } else {
          const now = clock.now();
          const { frame, messages } = packer.next(now);
          this.#shedder.written += frame.length;
          if (messages.length > 0) {
            this.#depart(messages, now);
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
      this.#pace,
    );
    const now = clock.now();
    const length = packer.begin(message, output.out, now, packer.stamp(now));
    if (length < 0) {
      output.discard();
      return this.#pauseIfShedding(packer);
    }
    this.#shedder.written += output.position + length;
    this.#depart([message], now);
    message.holder = this;
    this.#large = { message, queue, output };
    await output.writeFrom(length, (out, offset, count) => {
      packer.copyPayload(message, offset, count, out);
    });
    output.endMessage();
    await output.close();
    if (this.link.closed) return;
    this.#large = undefined;
    this.onWrite?.(message, clock.now());
    queue.take(message);
    queue.sent([message]);
  }

  async #pauseIfShedding({ hasMore }: Packer): Promise<void> {
    if (this.#shedder.overload.detected && !hasMore) await this.#parts.timers.sleep(SHED_PAUSE_MS);
  }

  #depart(messages: readonly OutboundMessage[], now: number): void {
    const { link, onWrite } = this;
    const frame = ++this.#frame;
    link.heartbeat?.onWrite(true);
    for (let index = 0; index < messages.length; index++) {
      const message = messages[index];
      if (message.request === undefined) link.expectConfirmation(message.deadline);
      else message.request.depart(link.sent!, frame, index);
      onWrite?.(message, now);
    }
  }
}
