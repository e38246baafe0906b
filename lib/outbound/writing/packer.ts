import { LARGE_MESSAGE_THRESHOLD } from "../../base/connection_type.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import type { ByteWriter } from "../../codec/data_output.ts";
import { isLegacy } from "../../codec/versions.ts";
import type { Handshake } from "../../connect/admission.ts";
import { NESTED_FLAG, ORDERED_FLAG } from "../../message/message.ts";
import type { Uses } from "../../node/parts.ts";
import { SHORT_FRAME_PAYLOAD } from "../../wire/buffers.ts";
import { writeEnvelope } from "../../wire/envelope.ts";
import { formatOf } from "../../wire/format.ts";
import type { FrameBuffer } from "../../wire/frame.ts";
import type { WireFormat } from "../../wire/wire_format.ts";
import type { SendQueue } from "./send_queue.ts";
import type { LinkShedder } from "./link_shedder.ts";
import type { MessageHolder, OutboundMessage } from "../outbound_message.ts";
import { BorrowedPayload, type Variant } from "../payload.ts";

type Needs = Uses<"settings" | "clock" | "local" | "buffers">;

/**
 * A burst goes out in frames of about this size, so that the peer works on the first while this
 * node writes the next. With its framing, one fills a TLS record.
 */
const BATCH_BYTES = 16_300;

/**
 * A stamped time to live is good for a thousandth of itself, within these bounds. The wire is no
 * finer than the first. The second covers a turn that serves a hundred peers.
 */
const MIN_FRESH_MS = 1;
const MAX_FRESH_MS = 10;

/** The most of its time that a request gives up for its wait in the link, which is only an estimate. */
const MOST_UNSEEN = 0.75;

/** The small messages that share one frame. They hold permits, and are in no queue. */
export class FrameBatch {
  readonly frame: FrameBuffer;
  readonly messages: OutboundMessage[] = [];
  /** The timestamp in their envelopes. */
  readonly wallTime: number;
  /** When the first of the stamps that were gathered in it is too old to send. */
  staleAt = Infinity;

  constructor(frame: FrameBuffer, wallTime: number) {
    this.frame = frame;
    this.wallTime = wallTime;
  }
}

/**
 * Puts the messages of one queue into the frames of one link, in order.
 *
 * Most have nothing ahead of them, and are gathered straight into the next frame. As soon as one
 * has to wait, those are spilled into the queue before it: while any are gathered, it is empty.
 */
export class Packer implements MessageHolder {
  /** The batch that is being written. Whoever writes it clears this. */
  current: FrameBatch | undefined = undefined;
  readonly queue: SendQueue;
  readonly #parts: Needs;
  readonly #shedder: LinkShedder;
  readonly #marksNested: boolean;
  readonly #marksOrdered: boolean;
  readonly #steady: boolean;
  readonly #version: number;
  readonly #format: WireFormat;
  /** The address that this node claimed, which only versions before 12 write. */
  readonly #from: Endpoint | undefined;
  #gathered: FrameBatch | undefined = undefined;

  constructor(
    parts: Needs,
    queue: SendQueue,
    { version, hello, from }: Handshake,
    shedder: LinkShedder,
  ) {
    this.#steady = hello !== undefined && !hello.trustsClocks;
    this.#marksNested = hello?.takesRefusals ?? false;
    this.#marksOrdered = hello?.keepsOrder ?? false;
    this.#shedder = shedder;
    this.#parts = parts;
    this.queue = queue;
    this.#version = version;
    this.#format = formatOf(version);
    this.#from = from;
  }

  /** The queued message that is next to leave. */
  get first(): OutboundMessage | undefined {
    return this.queue.packer === this ? this.queue.next() : undefined;
  }

  get hasMore(): boolean {
    return this.#gathered !== undefined || this.first !== undefined;
  }

  /** Whether one short frame of replies is all that waits. A turn before it would put a handler first. */
  get hasFewReplies(): boolean {
    const first = this.#gathered?.messages[0] ?? this.first;
    return first?.verb.isResponse === true && this.queue.store.wireBytes <= SHORT_FRAME_PAYLOAD;
  }

  /** A receiver that was paused tells messages' ages from these, so they do not step unless it wants dates. */
  stamp(now: number): number {
    return this.#steady ? this.#parts.local.steadyStamp(now) : this.#parts.clock.wallTime() | 0;
  }

  /** Takes a message that the queue has admitted. */
  add(message: OutboundMessage, payload: BorrowedPayload, now: number): void {
    if (!this.#canGather(message, now)) {
      this.spill();
      return this.queue.push(message, payload);
    }
    const batch = this.#gathered ??= this.#newBatch(message, now);
    const out = batch.frame.out;
    const expiresIn = Math.ceil(message.deadline - now);
    const staleAt = now + Math.max(MIN_FRESH_MS, Math.min(MAX_FRESH_MS, expiresIn / 1000));
    if (staleAt < batch.staleAt) batch.staleAt = staleAt;
    this.#mark(message);
    writeEnvelope(out, message, batch.wallTime, expiresIn, message.length);
    message.position = out.position;
    payload.copyTo(out);
    batch.messages.push(message);
    if (message.request?.unwatch === undefined) return;
    message.holder = this;
    message.request.queued = message;
  }

  /** Withdraws a gathered request whose signal has aborted. */
  withdraw(message: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void {
    this.spill();
    this.queue.withdraw(message, reason);
  }

  /** Moves what was gathered into the queue, where it can expire, or wait for another link. */
  spill(): void {
    const batch = this.#gathered;
    if (batch === undefined) return;
    this.#gathered = undefined;
    const payload = new BorrowedPayload();
    for (const message of batch.messages) {
      const { position, length } = message;
      payload.array = batch.frame.out.bytes.subarray(position, position + length);
      payload.length = length;
      this.queue.push(message, payload);
    }
    this.#parts.buffers.giveFrame(batch.frame);
  }

  /** Makes the next batch the current one. It may be empty, if its messages have expired. */
  next(now: number): FrameBatch {
    if (this.#gathered !== undefined && now >= this.#gathered.staleAt) this.spill();
    const gathered = this.#gathered;
    const batch = this.current = gathered ?? this.#newBatch(this.first, now);
    this.#gathered = undefined;
    if (gathered === undefined) this.#fill(batch, now);
    else {
      for (const message of batch.messages) {
        if (message.holder === this) message.holder = message.request!.queued = undefined;
      }
    }
    return batch;
  }

  /** Writes a queued message's envelope and returns its payload's length, or drops it: -1. */
  begin(
    message: OutboundMessage,
    out: ByteWriter,
    now: number,
    wallTime: number,
    framed: number = 0,
  ): number {
    if (message.deadline <= now) {
      this.queue.drop(message, RequestFailureReason.TIMEOUT, "");
      return -1;
    }
    if (this.#parts.settings.shedding && this.#shedder.sheds(this.queue, message, framed, now)) {
      const detail = "the connection is overloaded, and it could not have arrived in time";
      this.queue.drop(message, RequestFailureReason.OVERLOADED, detail);
      return -1;
    }
    const start = out.position;
    this.#mark(message);
    try {
      const { length } = message.variants === undefined ? message : this.#variant(message);
      // Stamped now, so that the time spent in the queue is not given to the receiver again.
      const leftMs = message.deadline - now;
      const unseenMs = Math.min(this.#shedder.unseenMs(message, framed, now), MOST_UNSEEN * leftMs);
      const expiresIn = Math.ceil(leftMs - unseenMs);
      this.#format.writeEnvelope(out, message, wallTime, expiresIn, length, this.#from!);
      return length;
    } catch (error) {
      out.position = start;
      this.queue.drop(message, RequestFailureReason.SERIALIZATION, messageOf(error), error);
      return -1;
    }
  }

  /** Copies part of a queued message's payload to `out.position`, which stays where it is. */
  copyPayload(message: OutboundMessage, offset: number, count: number, out: ByteWriter): void {
    if (message.variants !== undefined) offset += this.#variant(message).offset;
    this.queue.store.copyTo(message, offset, count, out, out.position);
  }

  #mark(message: OutboundMessage): void {
    if (this.#marksNested && message.request?.nested) message.flags |= NESTED_FLAG;
    if (!message.sequenced) return;
    message.flags = this.#marksOrdered
      ? message.flags | ORDERED_FLAG
      : message.flags & ~ORDERED_FLAG;
  }

  #newBatch(first: OutboundMessage | undefined, now: number): FrameBatch {
    // An old version's envelopes are longer than their messages' sizes say.
    const bytes = isLegacy(this.#version) ? Infinity : first?.size ?? 0;
    return new FrameBatch(this.#parts.buffers.takeFrame(bytes), this.stamp(now));
  }

  /** Whether a message can leave in the next write, and nothing could stop it before then. */
  #canGather(message: OutboundMessage, now: number): boolean {
    return this.current === undefined && this.queue.store.first === undefined &&
      !this.#shedder.overload.detected && !isLegacy(this.#version) &&
      message.variants === undefined &&
      message.deadline - now > MIN_FRESH_MS &&
      message.size + (this.#gathered?.frame.length ?? 0) <= SHORT_FRAME_PAYLOAD;
  }

  /** Moves small messages from the queue into a batch. */
  #fill({ frame, messages, wallTime }: FrameBatch, now: number): void {
    const queue = this.queue;
    const store = queue.store;
    const out = frame.out;
    // A few messages left over would cost a write of their own, on the way back too.
    const batchBytes = store.wireBytes <= SHORT_FRAME_PAYLOAD ? store.wireBytes : BATCH_BYTES;
    // The frame was chosen for the first message, which may be larger.
    const room = Math.max(batchBytes, this.first?.size ?? 0);
    for (let message; (message = this.first) !== undefined;) {
      if (message.size > Math.min(room, LARGE_MESSAGE_THRESHOLD) - frame.length) break;
      const length = this.begin(message, out, now, wallTime, frame.length);
      if (length < 0) continue;
      this.copyPayload(message, 0, length, out);
      out.position += length;
      queue.take(message);
      messages.push(message);
    }
  }

  #variant({ variants }: OutboundMessage): Variant {
    const variant = variants!.find(({ version }) => version === this.#version);
    if (variant === undefined) {
      throw new Error(`its codec threw for messaging version ${this.#version}`);
    }
    return variant;
  }
}
