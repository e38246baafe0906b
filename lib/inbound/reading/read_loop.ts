// This folder reads links, which are sockets that have completed their handshake. Start with
// `ReadLoop` below. It uses assembly.ts for messages that span frames, control.ts for control
// messages, and permit_waits.ts when the memory budget is used up. message_age.ts and
// lag_reporter.ts estimate how long messages were delayed before they were read.

import { EMPTY } from "../../base/bytes.ts";
import { LARGE_MESSAGE_THRESHOLD } from "../../base/connection_type.ts";
import { CorruptionError, ProtocolError, RequestFailureReason } from "../../base/errors.ts";
import { ByteReader } from "../../codec/data_input.ts";
import type { Link } from "../../connect/link.ts";
import type { ReturnAddress } from "../../message/message.ts";
import type { Uses } from "../../node/parts.ts";
import type { PeerTable } from "../../node/peers.ts";
import { PendingRequest } from "../../node/pending.ts";
import { formatOf } from "../../wire/format.ts";
import type { CorruptFrame, Frame } from "../../wire/frame.ts";
import type { FrameSource } from "../../wire/frame_io.ts";
import { CONTROL_VERB_ID } from "../../wire/control_message.ts";
import { afterMicrotasks } from "../../wire/time_slice.ts";
import type { ReadBuffer } from "../../wire/read_buffer.ts";
import type { WireFormat } from "../../wire/wire_format.ts";
import { LargeMessageAssembly } from "./assembly.ts";
import { handleControlMessage } from "./control.ts";
import { Arrival, type InboundMessage } from "../inbound_message.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { LagReporter } from "./lag_reporter.ts";
import { MessageAge } from "./message_age.ts";
import { Origin } from "../origin.ts";
import type { PauseDetector } from "./pause_detector.ts";
import type { PermitWait, PermitWaits } from "./permit_waits.ts";
import type { Router } from "../router.ts";
import type { InboundPeer } from "../inbound_peer.ts";
import { type ThreadScheduler, ThreadUser } from "../thread/thread_scheduler.ts";

type Needs = Uses<"settings" | "clock" | "timers" | "local" | "buffers">;

/** The objects of the receiving path that all of a service's read loops use. */
export interface InboundParts {
  readonly router: Router;
  readonly dispatcher: Dispatcher;
  readonly pauses: PauseDetector;
  readonly permitWaits: PermitWaits;
  readonly peers: PeerTable<InboundPeer>;
}

/**
 * Reads one link, whichever end has dialled it, and passes each message to the router and then to
 * the dispatcher. A self-contained frame holds whole messages, and any other frame holds one piece
 * of a large message.
 *
 * Reading is paused only when a message cannot get permits (room in the memory budget), when the
 * time slice on the thread is over, or when too many of the link's messages wait for the thread. A
 * message whose handler cannot start yet does not block the loop: it waits in its stage.
 */
export class ReadLoop {
  readonly #origin: Origin;
  /**
   * Tells the sender how far behind reading is. Set if both ends support load shedding, which is
   * dropping messages that could not be answered in time.
   */
  readonly #lag: LagReporter | undefined;
  readonly #parts: Needs;
  readonly #shared: InboundParts;
  readonly #link: Link;
  readonly #router: Router;
  readonly #dispatcher: Dispatcher;
  readonly #scheduler: ThreadScheduler;
  readonly #threadUser: ThreadUser;
  readonly #buffer: ReadBuffer;
  readonly #format: WireFormat;
  readonly #frames: FrameSource;
  readonly #input: ByteReader;
  /**
   * The envelope of the current message. One object is reused, to save an allocation per message.
   */
  readonly #envelope = new Arrival();
  readonly #age: MessageAge;
  /** The large message whose pieces are arriving, if there is one. */
  #assembly: LargeMessageAssembly | undefined;
  #permitWait: PermitWait | undefined;
  #frameEnd = 0;
  /**
   * A queued message of the current frame, set if this link has so many bytes waiting in that queue
   * that reading may have to pause after the frame. See `Flow.exceedsReadAhead`.
   */
  #backlog: InboundMessage | undefined;
  /**
   * The sender's timestamp for which an age (the time spent in the socket) was last estimated.
   * Further messages with this timestamp reuse that age, until the next frame or wait.
   */
  #agedTimestamp: number | undefined;
  /** The time of the loop's last step. It is cached because reading the clock is costly. */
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
    if (hello?.understandsShedding && hello.stamp !== undefined && this.#origin.shedding) {
      this.#lag = new LagReporter(parts, link, hello.stamp);
    }
    this.#parts = parts;
    this.#shared = shared;
    this.#link = link;
    this.#router = shared.router;
    this.#dispatcher = shared.dispatcher;
    this.#scheduler = shared.dispatcher.scheduler;
    this.#threadUser = new ThreadUser(this.#origin.urgent);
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
        if (error instanceof CorruptionError) peer.onCorruptFrame(link.type, false);
      },
    });
  }

  /** Reads until the link ends. It never rejects: an error closes the link instead. */
  async run(): Promise<void> {
    const link = this.#link;
    try {
      if (link.trusted !== true) await link.trusted;
      while (!link.closed) {
        const { reads, drained } = this.#buffer;
        this.#buffer.useBulkBuffer = this.#assembly !== undefined;
        const frame = await this.#frames.next();
        if (frame === undefined || this.#link.closed) break;
        const wasRead = this.#buffer.reads !== reads;
        this.#onFrame(frame, wasRead, drained);
        if (this.#assembly === undefined) {
          link.frame++;
          link.messagesRead = 0;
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
          // `#readMessages` stops at each message that lacks permits, and goes on after the wait.
          for (let waiting; frame.selfContained && (waiting = this.#readMessages());) {
            await this.#waitForPermits(waiting);
            this.#readClock();
            this.#takePayload(waiting);
          }
        }
        link.catchUp?.onFrame();
        if (this.#backlog !== undefined) await this.#waitForBacklog(this.#backlog);
        // On an accepted link, the loop yields at most once for each read of the socket. The other
        // frames of that read go straight on to their stages, where their messages can be scheduled
        // or shed.
        if (this.#scheduler.isSliceOver(this.#now) && (wasRead || this.#origin.dialled)) {
          await this.#waitForTimeSlice();
          this.#readClock();
        } else if (this.#buffer.drained) {
          // Let the writes that this frame has caused go out first. The next read then starts while
          // the peer is waking up, which shortens the round trip.
          await afterMicrotasks();
        }
      }
      link.onEndOfInput();
    } catch (error) {
      link.close(error as Error);
    }
    this.#buffer.release();
  }

  /**
   * Records the arrival of a frame. `wasRead` is false if the frame was already in the buffer.
   * `wasDrained` says whether the buffer and the socket were empty before.
   */
  #onFrame(frame: Frame, wasRead: boolean, wasDrained: boolean): void {
    const askedAt = this.#now;
    const now = this.#readClock();
    if (wasRead) {
      this.#scheduler.onRead(this.#threadUser, wasDrained, now);
      if (!this.#origin.dialled) this.#age.onRead(now, askedAt, this.#buffer.full);
    }
    if (!this.#origin.dialled && !this.#scheduler.isSliceOver(now)) this.#scheduler.grant(now);
    this.#lag?.onFrame(frame.kind === "intact" ? frame.payload.length : frame.size, now, askedAt);
  }

  /**
   * Delivers the remaining messages of a self-contained frame. If a message has to wait for
   * permits, this stops and returns that message.
   */
  #readMessages(): InboundMessage | undefined {
    const input = this.#input;
    while (input.position < input.end && !this.#link.closed) {
      if (!this.#readEnvelope(true)) {
        const payload = input.bytes.subarray(
          input.position,
          input.position + this.#envelope.payloadSize,
        );
        input.skip(payload.length);
        handleControlMessage(
          payload,
          this.#link,
          this.#origin.peer,
          this.#router.cancels,
          this.#now,
        );
        continue;
      }
      const request = this.#router.plainReplyTo(this.#envelope, this.#origin);
      if (request !== undefined) this.#takePayload(request);
      else {
        const message = this.#route();
        // A reply that fits in one frame settles its request at once, so it needs no permits.
        if (!message.ended && !message.answeredRequest && !this.#tryAcquire(message)) {
          return message;
        }
        this.#takePayload(message);
      }
    }
  }

  /** Reads the first frame of a message that spans frames, and begins to reassemble the message. */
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
    const { bytes, position, end } = this.#input;
    const size = this.#envelope.payloadSize;
    this.#assembly = new LargeMessageAssembly(
      this.#parts,
      this.#dispatcher,
      this.#link,
      message,
      size,
    );
    this.#addPiece(bytes.subarray(position, end));
  }

  /** Reads the next envelope into `#envelope`. Returns false if it begins a control message. */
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
    if (link.handshake.isSideLink) {
      throw new ProtocolError("a message came on a connection for control messages");
    }
    if (link.trusted !== true) {
      throw new Error("authenticate has refused the peer, so its reply is not taken");
    }
    envelope.size = input.position - start + envelope.payloadSize;
    link.catchUp?.onMessage(envelope.createdAt, this.#age.lastMessage);
    if (envelope.createdAt !== this.#agedTimestamp) this.#computeAge();
    link.messagesRead++;
    return true;
  }

  /** Estimates when the current message's timeout began, and how long it queued on its way here. */
  #computeAge(): void {
    const envelope = this.#envelope;
    const { createdAt, expiresIn, payloadSize } = envelope;
    this.#agedTimestamp = createdAt;
    if (!this.#origin.dialled) {
      envelope.timeoutStartedAt = this.#age.timeoutStartedAt(createdAt, expiresIn, this.#now);
    }
    const unread = Math.max(0, this.#input.remaining - payloadSize);
    const ageMs = this.#origin.dialled ? 0 : Math.max(0, this.#now - envelope.timeoutStartedAt);
    this.#lag?.onMessage(createdAt, expiresIn, ageMs, unread, this.#now);
  }

  #route(): InboundMessage {
    return this.#router.route(this.#envelope, this.#origin, this.#now);
  }

  /**
   * Delivers the payload that comes next in the frame, or skips it if its message has ended, which
   * here means that it was already dropped or answered. `target` is a pending request if the
   * payload is a reply on the fast path.
   */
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
      if (target.ticket?.flow.exceedsReadAhead) this.#backlog = target;
      // A handler may have run long enough for the next message to expire, so the time is
      // refreshed. If the handler has ended, the clock was read at its end, and that reading is
      // reused.
      const { timers } = this.#parts;
      if (!target.answeredRequest) this.#now = target.ended ? timers.latest() : timers.recent();
    }
    input.position = payloadEnd;
    input.end = this.#frameEnd;
    this.#origin.moreInFrame = false;
  }

  #addPiece(piece: Uint8Array): void {
    this.#lag?.report(0, this.#now);
    if (!this.#assembly!.add(piece, this.#now)) return;
    if (this.#assembly!.message.ticket?.flow.exceedsReadAhead) {
      this.#backlog = this.#assembly!.message;
    }
    this.#assembly = undefined;
    this.#now = this.#parts.timers.recent();
  }

  #tryAcquire(message: InboundMessage): boolean {
    return this.#dispatcher.heap.mayHold(message) && message.tryAcquire();
  }

  /** Resolves when the scheduler gives this link its next time slice. */
  #waitForTimeSlice(): Promise<void> {
    this.#link.heartbeat?.onBusy(this.#now);
    return this.#scheduler.wait(this.#threadUser);
  }

  /** Pauses reading until few enough of this link's messages wait for the thread. */
  async #waitForBacklog(message: InboundMessage): Promise<void> {
    const pause = message.registration!.stage.pauseFor(message);
    this.#backlog = undefined;
    if (pause === undefined) return;
    this.#link.pauseReading("thread");
    await pause;
    this.#link.pauseReading(undefined);
    this.#readClock();
  }

  /** Pauses reading until the message has its permits, or has been dropped. */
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

  /**
   * Refreshes `#now` after a wait. Call it after the last `await` before `#now` is used, because
   * another handler may run, for any length of time, at any `await`.
   */
  #readClock(): number {
    this.#agedTimestamp = undefined;
    return this.#now = this.#parts.clock.now();
  }

  /**
   * Skips a frame whose payload is corrupt. It throws if the next message could not then be found.
   */
  #onCorrupt(frame: CorruptFrame): void {
    if (!frame.selfContained && this.#assembly === undefined) {
      throw new CorruptionError(
        "the first frame of a large message is damaged, so its size is unknown",
      );
    }
    this.#origin.peer.onCorruptFrame(this.#link.type, true);
    if (this.#assembly?.lose(frame.size)) this.#assembly = undefined;
  }
}
