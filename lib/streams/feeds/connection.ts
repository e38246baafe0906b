// The interface between a feed and its connection, at either end. A feed exchanges the same
// messages whether it shares the connection (`SharedConnection`) or has it alone
// (`DedicatedConnection`), so the code of a feed uses only the base class in this file.

import { EMPTY, type Region } from "../../base/bytes.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import { ByteReader } from "../../codec/data_input.ts";
import { Slab } from "../../codec/slab.ts";
import type { Parts } from "../../node/parts.ts";
import type { StreamControlMessage } from "../control.ts";
import type { Fault } from "../fault.ts";
import type { StreamLink } from "../stream_link.ts";
import { FeedOutbox } from "./outbox.ts";
import type { FeedScheduler } from "./scheduler.ts";

/**
 * One end of one feed, as its connection sees it: a `Subscriber` or a `ServedFeed`. A method throws
 * a `ProtocolError` if the peer has broken the protocol.
 */
export interface FeedEnd {
  /**
   * Takes `length` bytes of items, starting at `at`. It must copy them, since `source` is reused.
   */
  onData(source: Region, at: number, length: number): void;
  onControl(message: StreamControlMessage): void;
  /** Called when the peer has aborted the feed or the connection is lost. No other call follows. */
  onFault(fault: Fault): void;
}

/** A connection that carries feeds. Each feed is identified by an id within the connection. */
export abstract class FeedConnection {
  readonly link: StreamLink;
  /** Collects outgoing data into frames, and queues the feeds that wait for the thread. */
  readonly outbox: FeedOutbox;
  /**
   * The flow-control credit, in bytes, that each call of `FeedEnd.onData` uses up in addition to
   * the length of its data.
   */
  abstract readonly creditPerPiece: number;
  /** Whether the handler's end sends OPENED. If not, a feed is open as soon as it is accepted. */
  abstract readonly reportsOpened: boolean;
  #input: ByteReader | undefined;

  constructor(parts: Parts, scheduler: FeedScheduler, link: StreamLink) {
    this.link = link;
    this.outbox = new FeedOutbox(parts, scheduler, link);
  }

  get peer(): Endpoint {
    return this.link.peer;
  }

  /** The reader with which all the feeds of this connection decode their items. */
  get input(): ByteReader {
    return this.#input ??= new ByteReader(EMPTY, this.link.version, new Slab());
  }

  /** At the subscriber's end: sends a SUBSCRIBE, and returns the new feed's id. */
  abstract subscribe(feed: FeedEnd, encodedSubscribe: Uint8Array): number;

  /**
   * At the subscriber's end: calls `then` once everything that the peer has sent so far has been
   * read. An answer to a SUBSCRIBE may be queued behind other feeds' data, which is no reason to
   * time out.
   */
  abstract afterBacklog(then: () => void): void;

  /** At the handler's end: passes the messages that arrive for `id` to `feed` from now on. */
  abstract attach(id: number, feed: FeedEnd): void;

  /** At the handler's end: tells the subscriber that the feed is accepted. */
  abstract accept(id: number): void;

  /** Sends a control message of a feed. It stays in order behind the data written before it. */
  abstract control(id: number, message: StreamControlMessage): void;

  /** Sends the last control message of a feed, and stops passing messages to that feed. */
  abstract finish(id: number, last: StreamControlMessage): void;

  /**
   * Adds up to `length` bytes of a feed's items to the outbox, and deducts their cost from
   * `window.credit`. Returns how many bytes were added, which is 0 only if the credit is used up. A
   * frame that becomes full is flushed at once, so that `outbox.hasRoom` takes it into account.
   */
  abstract write(
    id: number,
    window: SendWindow,
    source: Region,
    at: number,
    length: number,
  ): number;
}

/**
 * The sending side of a feed's flow-control window. `credit` is how many more bytes may be sent.
 */
export interface SendWindow {
  credit: number;
}
