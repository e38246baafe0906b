import { assertInvariant } from "../../base/assert.ts";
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
 * The target size of a frame, in bytes, when a burst of messages needs several. Splitting a burst
 * lets the peer work on the first frame while this node writes the next. With its header and
 * checksums, a frame of this size just fits one TLS record of 16 KiB.
 */
const BATCH_BYTES = 16_300;

/**
 * An envelope holds its message's remaining time, which goes stale while the frame waits to be
 * written. The envelope is encoded again, with a fresh time, if it has waited too long. The allowed
 * wait is a thousandth of the remaining time, but at least `MIN_FRESH_MS` and at most
 * `MAX_FRESH_MS`. The lower bound is the resolution of times on the wire. The upper bound is long
 * enough for an event-loop iteration that sends to a hundred peers.
 */
const MIN_FRESH_MS = 1;
const MAX_FRESH_MS = 10;

/**
 * Under overload, a request's expected wait inside the link is deducted from the remaining time in
 * its envelope. That wait is only an estimate, so at most this fraction is deducted.
 */
const MAX_DEDUCTED_FRACTION = 0.75;

/**
 * The small messages that share one frame. They are not in the queue's store, but they hold their
 * permits (their bytes of the memory budget) until the frame has been written.
 */
export class FrameBatch {
  readonly frame: FrameBuffer;
  readonly messages: OutboundMessage[] = [];
  /** The "created at" timestamp in the messages' envelopes. */
  readonly wallTime: number;
  /**
   * When the remaining time in one of the envelopes becomes too stale to send. See `MIN_FRESH_MS`.
   */
  staleAt = Infinity;

  constructor(frame: FrameBuffer, wallTime: number) {
    this.frame = frame;
    this.wallTime = wallTime;
  }
}

/**
 * Packs the messages of one queue into frames for one link, in order.
 *
 * Usually no message is waiting when a new one is sent. The new message is then "gathered": it is
 * written straight into the next frame, which saves copying it through the queue's store. When a
 * message cannot be gathered, the gathered messages are first "spilled", that is, moved into the
 * store, so that order is kept. The store is therefore empty whenever messages are gathered.
 */
export class Packer implements MessageHolder {
  /** The batch that is being written. The write loop clears this when the write has finished. */
  current: FrameBatch | undefined = undefined;
  readonly queue: SendQueue;
  readonly #parts: Needs;
  readonly #shedder: LinkShedder;
  /** Whether the peer understands `NESTED_FLAG`, and whether it understands `ORDERED_FLAG`. */
  readonly #marksNested: boolean;
  readonly #marksOrdered: boolean;
  /** Whether timestamps come from the monotonic clock. See `stamp`. */
  readonly #monotonicStamps: boolean;
  readonly #version: number;
  readonly #format: WireFormat;
  /** The address that this node gave in the handshake. Envelopes before version 12 repeat it. */
  readonly #from: Endpoint | undefined;
  #gathered: FrameBatch | undefined = undefined;

  constructor(
    parts: Needs,
    queue: SendQueue,
    { version, hello, from }: Handshake,
    shedder: LinkShedder,
  ) {
    this.#monotonicStamps = hello !== undefined && !hello.trustsClocks;
    this.#marksNested = hello?.understandsShedding ?? false;
    this.#marksOrdered = hello?.keepsOrder ?? false;
    this.#shedder = shedder;
    this.#parts = parts;
    this.queue = queue;
    this.#version = version;
    this.#format = formatOf(version);
    this.#from = from;
  }

  /** The next message in the store, or `undefined` if the queue has moved to another link. */
  get first(): OutboundMessage | undefined {
    return this.queue.packer === this ? this.queue.next() : undefined;
  }

  get hasMore(): boolean {
    return this.#gathered !== undefined || this.first !== undefined;
  }

  /**
   * True if the next message is a reply and everything that waits fits in one short frame (18 KiB).
   * The write loop does not yield before such a frame, because a handler could then run first and
   * delay replies that are ready.
   */
  get hasFewReplies(): boolean {
    const first = this.#gathered?.messages[0] ?? this.first;
    return first?.verb.isResponse === true && this.queue.store.wireBytes <= SHORT_FRAME_PAYLOAD;
  }

  /**
   * The "created at" timestamp for an envelope. A receiver whose reading was paused works out how
   * long each message has waited from the gaps between these timestamps. The timestamps therefore
   * follow a monotonic clock, unless the peer has asked for wall-clock time or is not duplex.
   */
  stamp(now: number): number {
    return this.#monotonicStamps
      ? this.#parts.local.monotonicTimestamp(now)
      : this.#parts.clock.wallTime() | 0;
  }

  /** Gathers a message that the queue has just accepted, or else puts it in the queue's store. */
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
    this.#setFlags(message);
    writeEnvelope(out, message, batch.wallTime, expiresIn, message.length);
    message.position = out.position;
    payload.copyTo(out);
    batch.messages.push(message);
    // Only a request with an abort signal may have to be withdrawn from the frame.
    if (message.request?.unwatch === undefined) return;
    message.holder = this;
    message.request.queued = message;
  }

  /** Drops a gathered request whose signal has aborted. */
  withdraw(message: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void {
    this.spill();
    this.queue.withdraw(message, reason);
  }

  /** Moves the gathered messages into the store, where they can expire or wait for another link. */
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

  /**
   * Returns the next batch to write, and sets `current` to it. The batch is empty if all its
   * messages were dropped, for example because they had expired.
   */
  next(now: number): FrameBatch {
    if (this.#gathered !== undefined && now >= this.#gathered.staleAt) this.spill();
    const gathered = this.#gathered;
    const batch = this.current = gathered ?? this.#newBatch(this.first, now);
    this.#gathered = undefined;
    if (gathered === undefined) this.#fill(batch, now);
    else {
      assertInvariant(this.first === undefined, "a gathered message overtakes no queued message");
      for (const message of batch.messages) {
        if (message.holder === this) message.holder = message.request!.queued = undefined;
      }
    }
    return batch;
  }

  /**
   * Writes a queued message's envelope to `out`, and returns the length of its payload. If the
   * message has expired, cannot be encoded, or is shed because it would arrive too late, drops it
   * and returns -1. `framed` is the number of bytes that precede the message in its frame.
   */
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
    if (
      this.#parts.settings.shedding && this.#shedder.shouldShed(this.queue, message, framed, now)
    ) {
      const detail = "the connection is overloaded, and it could not have arrived in time";
      this.queue.drop(message, RequestFailureReason.OVERLOADED, detail);
      return -1;
    }
    const start = out.position;
    this.#setFlags(message);
    try {
      const { length } = message.variants === undefined ? message : this.#variant(message);
      // The remaining time is computed now, so that it excludes the time spent in the queue.
      const leftMs = message.deadline - now;
      const deductedMs = Math.min(
        this.#shedder.unmeasuredWaitMs(message, framed, now),
        MAX_DEDUCTED_FRACTION * leftMs,
      );
      const expiresIn = Math.ceil(leftMs - deductedMs);
      this.#format.writeEnvelope(out, message, wallTime, expiresIn, length, this.#from!);
      return length;
    } catch (error) {
      out.position = start;
      this.queue.drop(message, RequestFailureReason.SERIALIZATION, messageOf(error), error);
      return -1;
    }
  }

  /**
   * Copies part of a queued message's payload into `out` at `out.position`, without advancing it.
   */
  copyPayload(message: OutboundMessage, offset: number, count: number, out: ByteWriter): void {
    if (message.variants !== undefined) offset += this.#variant(message).offset;
    this.queue.store.copyTo(message, offset, count, out, out.position);
  }

  /** Sets the envelope flags that depend on what this link's peer understands. */
  #setFlags(message: OutboundMessage): void {
    if (this.#marksNested && message.request?.nested) message.flags |= NESTED_FLAG;
    if (!message.sequenced) return;
    message.flags = this.#marksOrdered
      ? message.flags | ORDERED_FLAG
      : message.flags & ~ORDERED_FLAG;
  }

  #newBatch(first: OutboundMessage | undefined, now: number): FrameBatch {
    // A legacy envelope is longer than `size` allows for, so a legacy link takes a full-size frame.
    const bytes = isLegacy(this.#version) ? Infinity : first?.size ?? 0;
    return new FrameBatch(this.#parts.buffers.takeFrame(bytes), this.stamp(now));
  }

  /**
   * Whether a message may bypass the store. It must be next in order, fit the next frame, and need
   * none of the checks that `begin` makes for expiry, shedding and versions.
   */
  #canGather(message: OutboundMessage, now: number): boolean {
    return this.current === undefined && this.queue.store.first === undefined &&
      !this.#shedder.overload.detected && !isLegacy(this.#version) &&
      message.variants === undefined &&
      message.deadline - now > MIN_FRESH_MS &&
      message.size + (this.#gathered?.frame.length ?? 0) <= SHORT_FRAME_PAYLOAD;
  }

  /** Moves small messages from the store into a batch, until the frame is full. */
  #fill({ frame, messages, wallTime }: FrameBatch, now: number): void {
    const queue = this.queue;
    const store = queue.store;
    const out = frame.out;
    // If the whole queue fits in one short frame (18 KiB), send it as one frame even if that
    // exceeds `BATCH_BYTES`. A second frame for the last few messages would cost an extra write
    // here, and their replies an extra write on the peer.
    const batchBytes = store.wireBytes <= SHORT_FRAME_PAYLOAD ? store.wireBytes : BATCH_BYTES;
    // The first message may be larger than `batchBytes`. The frame was sized to hold it.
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
