import { LARGE_MESSAGE_THRESHOLD } from "../../base/connection_type.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import type { Link } from "../../connect/link.ts";
import type { Uses } from "../../node/parts.ts";
import type { Passage } from "../../node/pending.ts";
import { formatOf } from "../../wire/format.ts";
import { FrameWriter } from "../../wire/frame_io.ts";
import { FrameSupply } from "../../wire/frame_supply.ts";
import { MAX_NOTICE_BYTES, NoticeKind, writeNotice } from "../../wire/notice.ts";
import { Pace } from "../../wire/pace.ts";
import { WatermarkedOutput } from "../../wire/watermarked_output.ts";
import type { Drain, SendQueue } from "./send_queue.ts";
import type { MessageHolder, OutboundMessage } from "../outbound_message.ts";
import { Packer, type Taking } from "./packer.ts";
import type { BorrowedPayload } from "../payload.ts";

type Needs = Uses<"settings" | "timers" | "clock" | "scope" | "local" | "buffers">;

/** The pause after a queue was shed to its end, so that callers who retry at once cannot spin. */
const SHED_PAUSE_MS = 5;

/** The most control messages in a frame, which holds that many of the largest. */
const NOTICES_PER_FRAME = 16;

/** What a write loop needs of the end that dialled. */
export interface Sender {
  /** The address that this node claimed. */
  readonly from: Endpoint | undefined;
  readonly passage: Passage;
  /** Told of each message as it is written, on a connection that has no heartbeat. */
  readonly onWrite?: (message: OutboundMessage, now: number) => void;
}

/** One socket's write loop, at either end: control messages first, and then its queue's. */
export class WriteLoop<L extends Link = Link> implements Drain, MessageHolder {
  readonly link: L;
  /** Whether the loop is running. */
  busy = false;
  retired = false;
  readonly #parts: Needs;
  readonly #queue: SendQueue;
  readonly #sender: Sender | undefined;
  readonly #packer: Packer;
  readonly #writer: FrameWriter;
  readonly #gap: number;
  readonly #pace: Pace;
  /** The large message that is being written. It stays in the queue, which holds its payload. */
  #large: { message: OutboundMessage; output: WatermarkedOutput } | undefined;
  /** Counts self-contained frames and large messages, as the peer does for its goodbye. */
  #frame = 0;
  #broken = false;
  #onQuiet: (() => void) | undefined;

  /** It takes no messages until `take` says so. */
  constructor(parts: Needs, link: L, queue: SendQueue, sender?: Sender) {
    const { socket, version, writeFraming } = link.handshake;
    const format = formatOf(version);
    this.link = link;
    this.#parts = parts;
    this.#queue = queue;
    this.#sender = sender;
    this.#packer = new Packer(parts, queue, link.handshake, sender?.from);
    this.#packer.restrict("none");
    this.#writer = new FrameWriter(socket, format.encoder(writeFraming));
    this.#gap = format.gap(writeFraming);
    this.#pace = new Pace(parts.clock);
    link.onNotices = (): void => this.#wake();
    link.observe({
      onNotice: ({ kind, values }) => {
        if (kind === NoticeKind.LAG) this.#packer.transit.hear(values, parts.clock.now());
      },
      onClose: (error) => this.#onClose(error),
    });
  }

  /** Whether it is in the middle of writing messages. */
  get inMessage(): boolean {
    return this.#large !== undefined || this.#packer.current !== undefined;
  }

  /** Sets which of the queue's messages it takes from now on. */
  take(taking: Taking): void {
    const queue = this.#queue;
    if (this.retired || this.#broken || this.link.closed) taking = "none";
    this.#packer.restrict(taking);
    if (taking !== "none") {
      if (queue.drain !== this) queue.drain?.spill();
      queue.drain = this;
      if (this.#packer.hasMore) this.#wake();
    } else if (queue.drain === this) queue.drain = undefined;
  }

  send(message: OutboundMessage, payload: BorrowedPayload, now: number): void {
    this.#packer.add(message, payload, now);
    this.#wake();
  }

  spill(): void {
    this.#packer.spill();
  }

  /** Takes no more messages, and ends the link once the write in progress has ended. */
  retire(onQuiet?: () => void): void {
    if (this.retired) return;
    this.retired = true;
    this.take("none");
    this.#onQuiet = (): void => {
      this.#onQuiet = undefined;
      this.link.end();
      onQuiet?.();
    };
    if (!this.busy) this.#onQuiet();
  }

  withdraw(_: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void {
    // Only closing the socket can stop a message in the middle. One that has expired is finished,
    // since the receiver skips it, and so is one that the receiver can be told to cancel.
    if (reason === "ABORTED" && this.link.heartbeat === undefined) this.link.close();
  }

  /** What was being written is lost; the rest of the queue is untouched. */
  #onClose(error: Error | undefined): void {
    this.take("none");
    this.#onQuiet = undefined;
    const lost = this.#packer.current?.messages.splice(0) ?? [];
    if (this.#large !== undefined) {
      this.#large.output.discard();
      this.#queue.take(this.#large.message);
      lost.push(this.#large.message);
      this.#large = undefined;
    }
    const detail = `the connection closed while it was being sent${
      error ? ` (${messageOf(error)})` : ""
    }`;
    for (const message of lost) {
      this.#queue.lose(message, RequestFailureReason.CLOSED, detail, error);
    }
  }

  #wake(): void {
    if (this.busy || this.#broken) return;
    this.busy = true;
    this.#parts.scope.run(this.#drain);
  }

  readonly #drain = async (): Promise<void> => {
    const { clock, buffers } = this.#parts;
    const { link } = this;
    const packer = this.#packer;
    try {
      // The sends of one turn go out in one write.
      await undefined;
      for (let more = false; !link.closed;) {
        if (link.notices.length > 0) await this.#writeNotices();
        else if (!packer.hasMore) break;
        else if (more && this.#pace.isOver()) await this.#pace.next();
        else if ((packer.first?.size ?? 0) > LARGE_MESSAGE_THRESHOLD) {
          await this.#writeLarge(packer.first!);
        } else {
          const now = clock.now();
          const { frame, messages } = packer.next(now);
          more = true;
          packer.transit.written += frame.length;
          if (messages.length > 0) {
            this.#depart(messages, now);
            await this.#writer.write(frame);
          }
          packer.current = undefined;
          buffers.giveFrame(frame);
          this.#queue.sent(messages);
          if (messages.length === 0) await this.#pauseIfShedding();
        }
      }
      packer.transit.onDrained();
    } catch (error) {
      this.#broken = true;
      this.take("none");
      link.onWriteError(error as Error);
    }
    this.busy = false;
    this.#onQuiet?.();
  };

  async #writeNotices(): Promise<void> {
    const { buffers } = this.#parts;
    const notices = this.link.notices.splice(0, NOTICES_PER_FRAME);
    const frame = buffers.takeFrame(notices.length * MAX_NOTICE_BYTES);
    for (const notice of notices) writeNotice(frame.out, notice);
    this.#frame++;
    this.#packer.transit.written += frame.length;
    this.link.heartbeat!.onWrite(false);
    await this.#writer.write(frame);
    buffers.giveFrame(frame);
    if (notices.at(-1)!.kind === NoticeKind.END) this.link.onEndWritten();
  }

  async #writeLarge(message: OutboundMessage): Promise<void> {
    const { clock, buffers } = this.#parts;
    const queue = this.#queue;
    const output = new WatermarkedOutput(
      this.#writer,
      new FrameSupply(buffers, this.#gap),
      this.#pace,
    );
    const now = clock.now();
    const length = this.#packer.begin(message, output.out, now, this.#packer.stamp(now));
    if (length < 0) {
      output.discard();
      return this.#pauseIfShedding();
    }
    this.#packer.transit.written += output.position + length;
    this.#depart([message], now);
    message.holder = this;
    this.#large = { message, output };
    await output.writeFrom(length, (out, offset, count) => {
      this.#packer.copyPayload(message, offset, count, out);
    });
    output.endMessage();
    await output.close();
    if (this.link.closed) return;
    this.#large = undefined;
    this.#sender?.onWrite?.(message, clock.now());
    queue.take(message);
    queue.sent([message]);
  }

  async #pauseIfShedding(): Promise<void> {
    const { transit, hasMore } = this.#packer;
    if (transit.overload.shown && !hasMore) await this.#parts.timers.sleep(SHED_PAUSE_MS);
  }

  #depart(messages: readonly OutboundMessage[], now: number): void {
    const frame = ++this.#frame;
    this.link.heartbeat?.onWrite(true);
    if (this.#sender === undefined) return;
    const { passage, onWrite } = this.#sender;
    for (let index = 0; index < messages.length; index++) {
      messages[index].request?.depart(passage, frame, index);
      onWrite?.(messages[index], now);
    }
  }
}
