import { EMPTY } from "../base/bytes.ts";
import {
  connectionName,
  type ConnectionType,
  LARGE_MESSAGE_THRESHOLD,
} from "../base/connection_type.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { CorruptionError, ProtocolError, RequestFailureReason } from "../base/errors.ts";
import { type ConnectionPermits, mostPermits } from "../base/permits.ts";
import { ByteReader } from "../codec/data_input.ts";
import type { Accepted } from "../connect/listener.ts";
import type { Uses } from "../node/parts.ts";
import { PendingRequest } from "../node/pending.ts";
import type { Socket } from "../transport/transport.ts";
import { formatOf } from "../wire/format.ts";
import type { CorruptFrame } from "../wire/frame.ts";
import type { FrameSource } from "../wire/frame_io.ts";
import type { ReadBuffer } from "../wire/read_buffer.ts";
import type { WireFormat } from "../wire/wire_format.ts";
import { Assembly } from "./assembly.ts";
import { Arrival, type Delivery, type Origin } from "./delivery.ts";
import type { Dispatcher } from "./dispatcher.ts";
import { FairShare } from "./fair_share.ts";
import { MessageAge } from "./message_age.ts";
import type { Router } from "./router.ts";
import type { PeerConnection, Source } from "./source.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "local" | "events" | "buffers">;

/** What all the inbound connections of a service share. */
export interface InboundParts {
  readonly router: Router;
  readonly dispatcher: Dispatcher;
}

/** One accepted socket's read loop. When there are no permits it stops reading. */
export class ReadLoop implements Origin, PeerConnection {
  readonly peer: Source;
  readonly type: ConnectionType;
  readonly permits: ConnectionPermits;
  readonly mostPermits: number;
  readonly version: number;
  readonly alias: Endpoint | undefined;
  readonly #parts: Needs;
  readonly #router: Router;
  readonly #dispatcher: Dispatcher;
  readonly #socket: Socket;
  readonly #buffer: ReadBuffer;
  readonly #format: WireFormat;
  readonly #frames: FrameSource;
  readonly #input: ByteReader;
  readonly #envelope = new Arrival();
  readonly #age: MessageAge;
  #assembly: Assembly | undefined;
  /** Set while the connection waits for permits. It ends the wait. */
  #stopWaiting: ((reason: RequestFailureReason) => void) | undefined;
  /** The time of the last thing that the loop did, and the buffer's count of reads then. */
  #now = 0;
  #reads = 0;
  #closed = false;

  constructor(
    parts: Needs,
    shared: InboundParts,
    peer: Source,
    type: ConnectionType,
    accepted: Accepted,
  ) {
    const { socket, input, agreement: { version, framing } } = accepted;
    this.peer = peer;
    this.type = type;
    this.permits = peer.permits[type - 1];
    this.mostPermits = mostPermits(parts.settings.limits.inbound);
    this.version = version;
    this.alias = parts.local.aliasOn(socket);
    this.#parts = parts;
    this.#router = shared.router;
    this.#dispatcher = shared.dispatcher;
    this.#socket = socket;
    this.#buffer = input;
    this.#format = formatOf(version);
    this.#frames = this.#format.frames(input, framing, parts.buffers);
    this.#input = new ByteReader(EMPTY, version, shared.dispatcher.slab);
    this.#age = new MessageAge(parts.clock, parts.settings.trustClocks);
    this.#now = parts.clock.now();
  }

  quietMs(now: number): number {
    if (this.#stopWaiting !== undefined) return 0;
    // Bytes of a frame that is not yet whole are a sign of life too.
    if (this.#reads !== this.#buffer.reads) this.#touch(now);
    return Math.max(0, now - this.#now);
  }

  close(error?: Error): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#socket.close();
    this.peer.connections.delete(this);
    this.peer.lastUsedAt = this.#parts.clock.now();
    this.#stopWaiting?.(RequestFailureReason.CLOSED);
    this.#assembly?.abandon();
    if (error instanceof CorruptionError) this.#countCorruption(false);
    const event = { peer: this.peer.address, connection: connectionName(this.type), error };
    this.#parts.events.emit("disconnect", { ...event, direction: "inbound" });
  }

  /** Reads until the connection ends. It never rejects. */
  async run(): Promise<void> {
    const { clock } = this.#parts;
    try {
      for (const share = new FairShare(); !this.#closed;) {
        this.#buffer.bulky = this.#assembly !== undefined;
        const frame = await this.#frames.next();
        if (frame === undefined || this.#closed) break;
        const now = clock.now();
        this.#age.onFrame(now, now - this.#now);
        this.#touch(now);
        if (frame.selfContained && this.#assembly !== undefined) {
          throw new ProtocolError("a message was cut short by another");
        }
        if (frame.kind === "corrupt") this.#onCorrupt(frame);
        else if (this.#assembly !== undefined) this.#addPiece(frame.payload);
        else {
          this.#input.open(frame.payload);
          if (!frame.selfContained) await this.#readFirstPiece();
          for (let waiting; frame.selfContained && (waiting = this.#readMessages());) {
            await this.#waitForPermits(waiting);
            this.#takePayload(waiting);
          }
        }
        const size = frame.kind === "intact" ? frame.payload.length : frame.size;
        if (share.spend(size, frame.selfContained, this.#buffer.drained)) await clock.nextTurn();
      }
      this.close();
    } catch (error) {
      this.close(error as Error);
    }
    this.#buffer.release();
  }

  #touch(now: number): void {
    this.#now = now;
    this.#reads = this.#buffer.reads;
  }

  /** Delivers the messages of a frame, until one has to wait for permits. It returns that one. */
  #readMessages(): Delivery | undefined {
    const input = this.#input;
    while (input.position < input.end && !this.#closed) {
      this.#readEnvelope(true);
      const request = this.#router.plainReplyTo(this.#envelope, this, this.#now);
      if (request !== undefined) this.#takePayload(request);
      else {
        const delivery = this.#route();
        // A reply in one frame is settled on the spot, so it holds no memory and needs no permits.
        if (!delivery.ended && !delivery.request && !delivery.tryAcquire()) return delivery;
        this.#takePayload(delivery);
      }
    }
  }

  async #readFirstPiece(): Promise<void> {
    this.#readEnvelope(false);
    const delivery = this.#route();
    if (!delivery.ended && !delivery.tryAcquire()) await this.#waitForPermits(delivery);
    if (this.#closed) {
      return this.#dispatcher.drop(delivery, RequestFailureReason.CLOSED, "the connection closed");
    }
    const { transferMs } = this.#parts.settings.timeouts;
    const overdue = `a message took longer to arrive than timeouts.transferMs, ${transferMs} ms`;
    const timer = this.#parts.timers.after(
      transferMs,
      () => this.close(new ProtocolError(overdue)),
    );
    const { bytes, position, end } = this.#input;
    const size = this.#envelope.payloadSize;
    this.#assembly = new Assembly(this.#parts.timers, this.#dispatcher, delivery, size, timer);
    this.#addPiece(bytes.subarray(position, end));
  }

  #readEnvelope(selfContained: boolean): void {
    const input = this.#input;
    const envelope = this.#envelope;
    const start = input.position;
    this.#format.readEnvelope(input, envelope, this.#parts.local.rules);
    if (selfContained && envelope.payloadSize > input.remaining) {
      throw new ProtocolError("a message is longer than its frame");
    }
    envelope.size = input.position - start + envelope.payloadSize;
    envelope.bornAt = this.#age.bornAt(envelope.createdAt, this.#now);
  }

  #route(): Delivery {
    return this.#router.route(this.#envelope, this, this.#now);
  }

  /** Passes on, or skips, the payload that comes next in the frame. */
  #takePayload(target: PendingRequest | Delivery): void {
    const input = this.#input;
    const frameEnd = input.end;
    const payloadEnd = input.end = input.position + this.#envelope.payloadSize;
    if (target instanceof PendingRequest) {
      this.#dispatcher.deliverPlainReply(target, this.#envelope, this, input);
    } else if (this.#closed) {
      this.#dispatcher.drop(target, RequestFailureReason.CLOSED, "the connection closed");
    } else if (!target.ended) {
      if (target.size <= LARGE_MESSAGE_THRESHOLD) {
        this.#dispatcher.deliver(target, input, this.#now);
      } else this.#dispatcher.deliverLarge(target, input.readBytes(), this.#now);
      // A handler may have taken long enough for the next message to expire.
      if (!target.request && payloadEnd < frameEnd) this.#now = this.#parts.timers.recent();
    }
    input.position = payloadEnd;
    input.end = frameEnd;
  }

  #addPiece(piece: Uint8Array): void {
    if (this.#assembly!.add(piece, this.#now)) this.#assembly = undefined;
  }

  /** Resolves when the delivery has its permits, or has been dropped. */
  async #waitForPermits(delivery: Delivery): Promise<void> {
    const { clock, timers } = this.#parts;
    const { promise, resolve } = Promise.withResolvers<void>();
    const since = clock.now();
    this.peer.throttledCount++;
    const leaveQueue = this.permits.acquire(delivery.charge, () => {
      delivery.holdsPermits = true;
      resolve();
    });
    const stop = this.#stopWaiting = (reason): void => {
      leaveQueue();
      this.#dispatcher.drop(delivery, reason, "the connection closed");
      resolve();
    };
    const expiry = timers.at(delivery.deadline, () => stop(RequestFailureReason.TIMEOUT));
    await promise;
    timers.cancel(expiry);
    this.#stopWaiting = undefined;
    this.#touch(clock.now());
    this.#age.onThrottled();
    this.peer.throttledMs += this.#now - since;
  }

  #onCorrupt(frame: CorruptFrame): void {
    if (!frame.selfContained && this.#assembly === undefined) {
      throw new CorruptionError(
        "the first frame of a large message is damaged, so its size is unknown",
      );
    }
    this.#countCorruption(true);
    if (this.#assembly?.lose(frame.size)) this.#assembly = undefined;
  }

  #countCorruption(recovered: boolean): void {
    if (recovered) this.peer.corruptFramesRecovered++;
    else this.peer.corruptFramesUnrecovered++;
    const connection = connectionName(this.type);
    this.#parts.events.emit("corruption", { peer: this.peer.address, connection, recovered });
  }
}
