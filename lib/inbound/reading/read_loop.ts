import { EMPTY } from "../../base/bytes.ts";
import { connectionName, LARGE_MESSAGE_THRESHOLD } from "../../base/connection_type.ts";
import { CorruptionError, ProtocolError, RequestFailureReason } from "../../base/errors.ts";
import { ByteReader, DataInput } from "../../codec/data_input.ts";
import type { Link } from "../../connect/link.ts";
import type { ReturnAddress } from "../../message/message.ts";
import type { Uses } from "../../node/parts.ts";
import type { PeerTable } from "../../node/peers.ts";
import { PendingRequest } from "../../node/pending.ts";
import { formatOf } from "../../wire/format.ts";
import type { CorruptFrame, Frame } from "../../wire/frame.ts";
import type { FrameSource } from "../../wire/frame_io.ts";
import { CONTROL_VERB_ID, ControlKind, readControlMessage } from "../../wire/control_message.ts";
import { afterMicrotasks } from "../../wire/pace.ts";
import type { ReadBuffer } from "../../wire/read_buffer.ts";
import type { WireFormat } from "../../wire/wire_format.ts";
import { Assembly } from "./assembly.ts";
import { Arrival, type InboundMessage } from "../inbound_message.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { LagReporter } from "./lag_reporter.ts";
import { MessageAge } from "./message_age.ts";
import { Origin } from "../origin.ts";
import type { Pauses } from "./pauses.ts";
import type { PermitWait, PermitWaits } from "./permit_waits.ts";
import type { Router } from "../router.ts";
import type { InboundPeer } from "../inbound_peer.ts";
import { type ThreadScheduler, ThreadUser } from "../thread/thread_scheduler.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "local" | "events" | "buffers">;

/** What all the inbound connections of a service share. */
export interface InboundParts {
  readonly router: Router;
  readonly dispatcher: Dispatcher;
  readonly pauses: Pauses;
  readonly permitWaits: PermitWaits;
  readonly peers: PeerTable<InboundPeer>;
}

/**
 * One socket's read loop, at either end. It stops reading for two reasons only: it is out of
 * permits, or it has had its share of the thread, for reading or for the messages that it has read.
 * A message that cannot start waits in its stage.
 */
export class ReadLoop {
  readonly #origin: Origin;
  /** Set if the sender understands its reports. */
  readonly #lag: LagReporter | undefined;
  readonly #parts: Needs;
  readonly #shared: InboundParts;
  readonly #link: Link;
  readonly #router: Router;
  readonly #dispatcher: Dispatcher;
  readonly #turns: ThreadScheduler;
  readonly #taker: ThreadUser;
  readonly #buffer: ReadBuffer;
  readonly #format: WireFormat;
  readonly #frames: FrameSource;
  readonly #input: ByteReader;
  readonly #envelope = new Arrival();
  readonly #age: MessageAge;
  #assembly: Assembly | undefined;
  #permitWait: PermitWait | undefined;
  #frameEnd = 0;
  /** A message that has been left waiting since the last read, in a flow that is long. */
  #backlog: InboundMessage | undefined;
  /** Messages with this timestamp are as old as the last, until the next frame or wait. */
  #datedStamp: number | undefined;
  /** The time of the last thing that the loop did. */
  #now = 0;

  constructor(
    parts: Needs,
    shared: InboundParts,
    peer: InboundPeer,
    link: Link,
    returnAddress?: ReturnAddress,
  ) {
    const { input, version, readFraming, hello } = link.handshake;
    this.#origin = new Origin(parts, shared.peers, peer, link, returnAddress);
    if (hello?.takesRefusals && hello.stamp !== undefined && this.#origin.shedding) {
      this.#lag = new LagReporter(parts, link, hello.stamp);
    }
    this.#parts = parts;
    this.#shared = shared;
    this.#link = link;
    this.#router = shared.router;
    this.#dispatcher = shared.dispatcher;
    this.#turns = shared.dispatcher.turns;
    this.#taker = new ThreadUser(this.#origin.urgent);
    this.#buffer = input;
    this.#format = formatOf(version);
    this.#frames = this.#format.frames(input, readFraming, parts.buffers);
    this.#input = new ByteReader(EMPTY, version, shared.dispatcher.payloads.slab);
    this.#age = new MessageAge(parts, shared.pauses, hello?.stamp);
    this.#now = parts.clock.now();
    link.observe({
      onClose: (error) => {
        this.#permitWait?.stop(RequestFailureReason.CLOSED);
        this.#assembly?.abandon();
        if (error instanceof CorruptionError) this.#countCorruption(false);
      },
    });
  }

  /** Reads until the connection ends. It never rejects. */
  async run(): Promise<void> {
    const link = this.#link;
    try {
      if (link.trusted !== true) await link.trusted;
      while (!link.closed) {
        const { reads, drained } = this.#buffer;
        this.#buffer.bulky = this.#assembly !== undefined;
        const frame = await this.#frames.next();
        if (frame === undefined || this.#link.closed) break;
        const wasRead = this.#buffer.reads !== reads;
        this.#onFrame(frame, wasRead, drained);
        if (this.#assembly === undefined) {
          link.frame++;
          link.taken = 0;
        }
        if (frame.selfContained && this.#assembly !== undefined) {
          throw new ProtocolError("a message was cut short by another");
        }
        if (frame.kind === "corrupt") this.#onCorrupt(frame);
        else if (this.#assembly !== undefined) this.#addPiece(frame.payload);
        else {
          this.#input.open(frame.payload);
          this.#frameEnd = this.#input.end;
          if (!frame.selfContained) await this.#readFirstPiece();
          for (let waiting; frame.selfContained && (waiting = this.#readMessages());) {
            await this.#waitForPermits(waiting);
            this.#readClock();
            this.#takePayload(waiting);
          }
        }
        link.catchUp?.onFrame();
        if (this.#backlog !== undefined) await this.#waitForBacklog(this.#backlog);
        // The loop waits once for each read. The other frames of that read go on to their stages.
        if (this.#turns.isOver(this.#now) && (wasRead || this.#origin.dialled)) {
          await this.#waitForTurn();
          this.#readClock();
        } else if (this.#buffer.drained) {
          // What the frame has caused leaves first. The next read then starts while the peer wakes.
          await afterMicrotasks();
        }
      }
      link.onEndOfInput();
    } catch (error) {
      link.close(error as Error);
    }
    this.#buffer.release();
  }

  /** Records the arrival of a frame. `wasRead` is false if the frame was in the buffer already. */
  #onFrame(frame: Frame, wasRead: boolean, wasDrained: boolean): void {
    const askedAt = this.#now;
    const now = this.#readClock();
    if (wasRead) {
      this.#turns.onRead(this.#taker, wasDrained, now);
      if (!this.#origin.dialled) this.#age.onRead(now, askedAt, this.#buffer.full);
    }
    if (!this.#origin.dialled && !this.#turns.isOver(now)) this.#turns.grant(now);
    this.#lag?.onFrame(frame.kind === "intact" ? frame.payload.length : frame.size, now, askedAt);
  }

  /** Delivers the messages of a frame. It stops at one that has to wait for permits, and returns it. */
  #readMessages(): InboundMessage | undefined {
    const input = this.#input;
    while (input.position < input.end && !this.#link.closed) {
      if (!this.#readEnvelope(true)) {
        this.#readControlMessage();
        continue;
      }
      const request = this.#router.plainReplyTo(this.#envelope, this.#origin);
      if (request !== undefined) this.#takePayload(request);
      else {
        const message = this.#route();
        // A reply in one frame is settled on the spot, so it holds no memory and needs no permits.
        if (!message.ended && !message.request && !this.#tryAcquire(message)) return message;
        this.#takePayload(message);
      }
    }
  }

  async #readFirstPiece(): Promise<void> {
    if (!this.#readEnvelope(false)) throw new ProtocolError("a control message spans frames");
    const message = this.#route();
    if (!message.ended && !this.#tryAcquire(message)) {
      await this.#waitForPermits(message);
      this.#readClock();
    }
    if (this.#link.closed) {
      return this.#dispatcher.drop(message, RequestFailureReason.CLOSED, "the connection closed");
    }
    const { transferMs } = this.#parts.settings.timeouts;
    const overdue = `a message took longer to arrive than timeouts.transferMs, ${transferMs} ms`;
    const timer = this.#parts.timers.after(
      transferMs,
      () => this.#link.close(new ProtocolError(overdue)),
    );
    const { bytes, position, end } = this.#input;
    const size = this.#envelope.payloadSize;
    this.#assembly = new Assembly(this.#parts.timers, this.#dispatcher, message, size, timer);
    this.#addPiece(bytes.subarray(position, end));
  }

  /** Returns false for a control message. */
  #readEnvelope(selfContained: boolean): boolean {
    const input = this.#input;
    const envelope = this.#envelope;
    const start = input.position;
    this.#format.readEnvelope(input, envelope, this.#parts.local.rules);
    if (selfContained && envelope.payloadSize > input.remaining) {
      throw new ProtocolError("a message is longer than its frame");
    }
    const link = this.#link;
    if (envelope.verbId === CONTROL_VERB_ID && this.#origin.incarnation !== undefined) return false;
    if (link.handshake.side) {
      throw new ProtocolError("a message came on a connection for control messages");
    }
    if (link.trusted !== true) {
      throw new Error("authenticate has refused the peer, so its reply is not taken");
    }
    envelope.size = input.position - start + envelope.payloadSize;
    link.catchUp?.onMessage(envelope.createdAt, this.#age.lastMessage);
    if (envelope.createdAt !== this.#datedStamp) this.#date();
    link.taken++;
    return true;
  }

  /** Works out the age of the envelope's message. */
  #date(): void {
    const envelope = this.#envelope;
    const { createdAt, expiresIn, payloadSize } = envelope;
    this.#datedStamp = createdAt;
    if (!this.#origin.dialled) envelope.bornAt = this.#age.bornAt(createdAt, expiresIn, this.#now);
    const unread = Math.max(0, this.#input.remaining - payloadSize);
    const ageMs = this.#origin.dialled ? 0 : Math.max(0, this.#now - envelope.bornAt);
    this.#lag?.onMessage(createdAt, expiresIn, ageMs, unread, this.#now);
  }

  #readControlMessage(): void {
    const input = this.#input;
    const start = input.position;
    input.skip(this.#envelope.payloadSize);
    const control = readControlMessage(new DataInput(input.bytes.subarray(start, input.position)));
    if (control === undefined) return;
    if (control.kind !== ControlKind.CANCEL || this.#origin.dialled) {
      return this.#link.receiveControl(control);
    }
    const { serial, requests } = control;
    this.#link.sendControl({ kind: ControlKind.CANCELLED, serial });
    // A cancel on a side connection repeats one that is held up on its own.
    if (!this.#link.handshake.side) this.#origin.peer.cancelCount += requests.length;
    this.#router.cancels.apply(this.#origin.peer, this.#origin.incarnation!, requests, this.#now);
  }

  #route(): InboundMessage {
    return this.#router.route(this.#envelope, this.#origin, this.#now);
  }

  /** Passes on, or skips, the payload that comes next in the frame. */
  #takePayload(target: PendingRequest | InboundMessage): void {
    const input = this.#input;
    const payloadEnd = input.end = input.position + this.#envelope.payloadSize;
    this.#origin.moreInFrame = payloadEnd < this.#frameEnd;
    if (target instanceof PendingRequest) {
      this.#dispatcher.deliverPlainReply(target, this.#envelope, this.#origin, input, this.#now);
    } else if (this.#link.closed) {
      this.#dispatcher.drop(target, RequestFailureReason.CLOSED, "the connection closed");
    } else if (!target.ended) {
      if (target.size <= LARGE_MESSAGE_THRESHOLD) {
        this.#dispatcher.deliver(target, input, this.#now);
      } else {
        this.#dispatcher.payloads.allocate(target, input.remaining).set(
          input.bytes.subarray(input.position, input.end),
        );
        this.#dispatcher.deliverLarge(target, this.#now);
      }
      if (target.ticket?.flow.long) this.#backlog = target;
      // A handler may have taken long enough for the next message to expire. If it has ended, the
      // clock was read then.
      const { timers } = this.#parts;
      if (!target.request) this.#now = target.ended ? timers.latest() : timers.recent();
    }
    input.position = payloadEnd;
    input.end = this.#frameEnd;
    this.#origin.moreInFrame = false;
  }

  #addPiece(piece: Uint8Array): void {
    this.#lag?.report(0, this.#now);
    if (!this.#assembly!.add(piece, this.#now)) return;
    if (this.#assembly!.message.ticket?.flow.long) this.#backlog = this.#assembly!.message;
    this.#assembly = undefined;
    this.#now = this.#parts.timers.recent();
  }

  #tryAcquire(message: InboundMessage): boolean {
    return this.#dispatcher.heap.mayHold(message) && message.tryAcquire();
  }

  /** Resolves at this connection's next turn on the thread. */
  #waitForTurn(): Promise<void> {
    this.#link.heartbeat?.onBusy(this.#now);
    return this.#turns.wait(this.#taker);
  }

  /** Resolves when few enough of this connection's messages wait for the thread. */
  async #waitForBacklog(message: InboundMessage): Promise<void> {
    const pause = message.registration!.stage.pauseFor(message);
    this.#backlog = undefined;
    if (pause === undefined) return;
    this.#link.pauseReading("thread");
    await pause;
    this.#link.pauseReading(undefined);
    this.#readClock();
  }

  /** Resolves when the message has its permits, or has been dropped. */
  async #waitForPermits(message: InboundMessage): Promise<void> {
    const since = this.#parts.clock.now();
    this.#permitWait = this.#shared.permitWaits.begin(message);
    this.#origin.peer.throttledCount++;
    this.#link.pauseReading("permits");
    await this.#permitWait.ended;
    this.#permitWait = undefined;
    this.#link.pauseReading(undefined);
    this.#origin.peer.throttledMs += this.#readClock() - since;
  }

  /** Reads the time after a wait. Another handler may run at any `await`, so none may follow it. */
  #readClock(): number {
    this.#datedStamp = undefined;
    return this.#now = this.#parts.clock.now();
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
    if (recovered) this.#origin.peer.corruptFramesRecovered++;
    else this.#origin.peer.corruptFramesUnrecovered++;
    const connection = connectionName(this.#link.type);
    this.#parts.events.emit("corruption", {
      peer: this.#origin.peer.address,
      connection,
      recovered,
    });
  }
}
