// A connection that carries many feeds. Its data frames hold whole records. A record is a feed's
// id, a length, and then either a piece of that feed's items or one of its control messages. The
// "acceptor" is the end that did not dial, and runs the handlers. A "time slice" is a share of the
// thread, which `scheduler.ts` hands out.

import { assertInvariant } from "../../base/assert.ts";
import { copy, type Region, viewOf } from "../../base/bytes.ts";
import { ProtocolError, RequestFailure, RequestFailureReason } from "../../base/errors.ts";
import { messageOf } from "../../base/text.ts";
import type { Parts } from "../../node/parts.ts";
import { MAX_FRAME_PAYLOAD } from "../../wire/frame.ts";
import {
  decodeStreamControl,
  encodeStreamControl,
  StreamControlKind,
  type StreamControlMessage,
  type StreamControlSubscribe,
} from "../control.ts";
import { type Fault, readAbort } from "../fault.ts";
import type { LinkUser, StreamLink } from "../stream_link.ts";
import { FeedConnection, type FeedEnd, type SendWindow } from "./connection.ts";
import { Callback } from "./outbox.ts";
import type { FeedScheduler } from "./scheduler.ts";

/** The size of a record's header: a 32-bit id and a 32-bit length. */
export const RECORD_HEADER_BYTES = 8;

/** The largest body of a record, since a record must fit one frame. */
export const MAX_RECORD_BYTES = MAX_FRAME_PAYLOAD - RECORD_HEADER_BYTES;

/** The bit in a record's length field that is set for a control message, and clear for data. */
export const CONTROL_BIT = 2 ** 31;

/** The id of records that are about the connection as a whole. */
export const CONNECTION_ID = 0;

/**
 * The acceptor pauses reading while this many of its outgoing frames wait for the socket. The
 * records that it reads cause answers, which would otherwise pile up without bound if the peer did
 * not read them.
 */
const MAX_ANSWER_FRAMES = 16;

/** The acceptor pauses reading while more than this many bytes of records await a time slice. */
const MAX_DEFERRED_BYTES = 256 << 10;

/**
 * Added to the size of each record that awaits a time slice, so that the number of tiny records is
 * bounded too.
 */
const DEFERRED_OVERHEAD_BYTES = 256;

/** Receives the events of a shared connection. It is `FeedServer` or a `PooledConnection`. */
export interface ConnectionOwner {
  /** Serves or refuses a new feed. Only the handler's end defines this method. */
  onSubscribe?(id: number, subscribe: StreamControlSubscribe): void;
  /** Called at the subscriber's end when the peer has begun to shut down. */
  onGoAway?(): void;
  /** Called after a feed has been removed from the connection. */
  onFeedEnded(): void;
}

/** Multiplexes feeds on one link, at either end. */
export class SharedConnection extends FeedConnection implements LinkUser {
  readonly creditPerPiece: number = 0;
  readonly reportsOpened: boolean = true;
  /** The id of the newest feed. Ids rise by one from 1, and are never reused. */
  lastId = 0;
  readonly #parts: Parts;
  readonly #owner: ConnectionOwner;
  readonly #feeds = new Map<number, FeedEnd>();
  /**
   * If the last record in the frame being filled is data, the id of its feed, and otherwise
   * `CONNECTION_ID`. More data of that feed extends the record, whose length field is at
   * `#openLengthAt`.
   */
  #openId = CONNECTION_ID;
  #openLengthAt = 0;
  /** The callback for each unanswered PROBE, oldest first. */
  readonly #probes: (() => void)[] = [];
  /** When a record for any feed last arrived. */
  #recordAt = -Infinity;
  /** The total size of the control records that wait for a time slice. */
  #deferredBytes = 0;

  /** Starts the link, so that everything that arrives on it is passed to this connection. */
  constructor(parts: Parts, scheduler: FeedScheduler, link: StreamLink, owner: ConnectionOwner) {
    super(parts, scheduler, link);
    this.#parts = parts;
    this.#owner = owner;
    link.title = "The connection for feeds";
    link.start(this, 0);
  }

  /** How many feeds the connection carries. */
  get size(): number {
    return this.#feeds.size;
  }

  subscribe(feed: FeedEnd, encodedSubscribe: Uint8Array): number {
    this.attach(++this.lastId, feed);
    this.#writeControl(this.lastId, encodedSubscribe);
    return this.lastId;
  }

  /**
   * Sends a PROBE, and calls `onAnswer` when its answer arrives. By then, everything that the peer
   * had sent earlier has been read.
   */
  probe(onAnswer: () => void): void {
    this.#probes.push(onAnswer);
    this.control(CONNECTION_ID, { kind: StreamControlKind.PROBE });
  }

  afterBacklog(then: () => void): void {
    const { timers, settings: { timeouts } } = this.#parts;
    if (timers.recent() - this.#recordAt < timeouts.handshakeMs) this.probe(then);
    else then();
  }

  attach(id: number, feed: FeedEnd): void {
    assertInvariant(!this.#feeds.has(id), "no two feeds of a connection have the same id");
    this.#feeds.set(id, feed);
  }

  accept(id: number): void {
    this.control(id, { kind: StreamControlKind.CREDIT, bytes: 0 });
  }

  control(id: number, message: StreamControlMessage): void {
    this.#writeControl(id, encodeStreamControl(message));
  }

  finish(id: number, last: StreamControlMessage): void {
    this.#writeControl(id, encodeStreamControl(last));
    if (this.#feeds.delete(id)) this.#owner.onFeedEnded();
  }

  write(id: number, window: SendWindow, source: Region, at: number, length: number): number {
    if (window.credit <= 0) return 0;
    const { outbox } = this;
    // Consecutive items of one feed share a record, which saves a header for each.
    const extending = id === this.#openId && outbox.space > 0;
    const out = outbox.reserve(extending ? 1 : RECORD_HEADER_BYTES + 1);
    if (!extending) {
      out.view.setUint32(out.position, this.#openId = id);
      this.#openLengthAt = out.position + 4;
      out.position += RECORD_HEADER_BYTES;
    }
    const count = Math.min(length, window.credit, outbox.space);
    copy(source, at, out, out.position, count);
    out.position += count;
    out.view.setUint32(this.#openLengthAt, out.position - this.#openLengthAt - 4);
    window.credit -= count;
    assertInvariant(window.credit >= 0, "a feed sends no more than its credit");
    if (outbox.space <= RECORD_HEADER_BYTES) outbox.flush();
    return count;
  }

  async onData(bytes: Uint8Array): Promise<void> {
    const { link, outbox } = this;
    const frame: Region = { bytes, view: viewOf(bytes) };
    const now = this.#parts.timers.recent();
    try {
      for (let at = 0, end; at < bytes.length && link.isOpen; at = end) {
        const body = at + RECORD_HEADER_BYTES;
        const word = body <= bytes.length ? frame.view.getUint32(at + 4) : 0;
        end = body + word % CONTROL_BIT;
        if (end > bytes.length) throw new ProtocolError("a record runs past the end of its frame");
        const id = frame.view.getUint32(at);
        if (id !== CONNECTION_ID) this.#recordAt = now;
        if (word < CONTROL_BIT) {
          this.#feedOf(id)?.onData(frame, body, end - body);
          continue;
        }
        const message = decodeStreamControl(bytes.subarray(body, end));
        if (this.#mustWait(id, message)) {
          this.#defer(id, message, end - at + DEFERRED_OVERHEAD_BYTES);
        } else this.#onRecordControl(id, message);
        if (this.#deferredBytes > MAX_DEFERRED_BYTES) await link.pauseReading(outbox.nextSlice());
        if (this.#owner.onSubscribe && outbox.unwritten >= MAX_ANSWER_FRAMES) await outbox.flush();
      }
    } catch (cause) {
      this.#onBrokenProtocol(cause);
    }
  }

  /** Does nothing: the control messages of feeds arrive in records, which `onData` reads. */
  onControl(): void {}

  onFailure(): void {
    const feeds = [...this.#feeds.values()];
    this.#feeds.clear();
    for (const feed of feeds) feed.onFault(this.link.fault!);
  }

  /**
   * Whether a control record must wait for a time slice. A SUBSCRIBE must, since it runs
   * interceptors, a codec and a handler. While any record waits, so must records for the connection
   * and for feeds that are not open yet, to keep their order. Records for open feeds are handled at
   * once, so that their credit is not delayed.
   */
  #mustWait(id: number, { kind }: StreamControlMessage): boolean {
    return kind === StreamControlKind.SUBSCRIBE ||
      this.#deferredBytes > 0 && (id === CONNECTION_ID || id > this.lastId);
  }

  #defer(id: number, message: StreamControlMessage, bytes: number): void {
    const handle = (): void => {
      this.#deferredBytes -= bytes;
      assertInvariant(this.#deferredBytes >= 0, "each deferred record is handled once");
      try {
        if (this.link.isOpen) this.#onRecordControl(id, message);
      } catch (cause) {
        this.#onBrokenProtocol(cause);
      }
    };
    this.#deferredBytes += bytes;
    this.outbox.soon(new Callback(handle));
  }

  #onBrokenProtocol(cause: unknown): void {
    const detail = `a frame has broken the protocol of feeds: ${messageOf(cause)}`;
    this.link.abort(new RequestFailure(RequestFailureReason.CLOSED, detail, { cause }));
  }

  #writeControl(id: number, message: Uint8Array): void {
    if (!this.link.isOpen) return;
    const out = this.outbox.reserve(RECORD_HEADER_BYTES + message.length);
    out.writeInt(id);
    out.writeInt(CONTROL_BIT + message.length);
    out.writeBytes(message);
    this.#openId = CONNECTION_ID;
  }

  /**
   * Looks up a feed. Returns `undefined` if the feed has ended and been removed. That is no error,
   * because the peer may have sent records for the feed before it learned of the end. Throws if the
   * id has never been used.
   */
  #feedOf(id: number): FeedEnd | undefined {
    const feed = this.#feeds.get(id);
    if (feed !== undefined || id !== CONNECTION_ID && id <= this.lastId) return feed;
    throw new ProtocolError(`no feed has the id ${id}`);
  }

  #onRecordControl(id: number, message: StreamControlMessage): void {
    const { kind } = message;
    if (kind === StreamControlKind.SUBSCRIBE) return this.#onSubscribe(id, message);
    if (id === CONNECTION_ID) return this.#onConnectionControl(kind);
    const feed = this.#feedOf(id);
    if (feed === undefined) return;
    if (kind !== StreamControlKind.ABORT && kind !== StreamControlKind.BYE) {
      return feed.onControl(message);
    }
    const fault: Fault = kind === StreamControlKind.ABORT
      ? readAbort(message, this.#parts.local.rules)
      : { reason: RequestFailureReason.CLOSED, detail: "the peer has closed the feed" };
    this.#feeds.delete(id);
    feed.onFault(fault);
    this.#owner.onFeedEnded();
  }

  #onConnectionControl(kind: StreamControlKind): void {
    if (kind === StreamControlKind.GOAWAY) this.#owner.onGoAway?.();
    else if (kind === StreamControlKind.PROBE_ACK) this.#probes.shift()?.();
    else if (kind === StreamControlKind.PROBE && this.#owner.onSubscribe !== undefined) {
      this.control(CONNECTION_ID, { kind: StreamControlKind.PROBE_ACK });
    }
  }

  #onSubscribe(id: number, subscribe: StreamControlSubscribe): void {
    if (this.#owner.onSubscribe === undefined) {
      throw new ProtocolError("a SUBSCRIBE came from the end that did not dial");
    }
    if (id !== this.lastId + 1) {
      throw new ProtocolError(`a new feed has the id ${id}, and not ${this.lastId + 1}`);
    }
    this.#owner.onSubscribe(this.lastId = id, subscribe);
  }
}
