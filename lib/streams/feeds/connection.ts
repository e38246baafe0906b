// A connection as its feeds see it, at either end. The messages of a feed are the same whether it
// shares the connection or has it alone, so the rest of the code knows only this class.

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

/** One end of one feed. A method throws a `ProtocolError` if the peer has broken the protocol. */
export interface FeedEnd {
  /** Takes `length` bytes of items, from `at` in `source`, which is reused afterwards. */
  onData(source: Region, at: number, length: number): void;
  onControl(message: StreamControlMessage): void;
  /** The feed has been aborted by the peer, or has lost its connection. Nothing follows. */
  onFault(fault: Fault): void;
}

/** A connection that carries feeds, each of which has an id on it. */
export abstract class FeedConnection {
  readonly link: StreamLink;
  readonly outbox: FeedOutbox;
  /** What each piece of data costs in credit, besides its bytes. */
  abstract readonly creditPerPiece: number;
  /** Whether the handler's end sends OPENED. */
  abstract readonly reportsOpened: boolean;
  #input: ByteReader | undefined;

  constructor(parts: Parts, scheduler: FeedScheduler, link: StreamLink) {
    this.link = link;
    this.outbox = new FeedOutbox(parts, scheduler, link);
  }

  get peer(): Endpoint {
    return this.link.peer;
  }

  /** The reader that decodes the items of all its feeds. */
  get input(): ByteReader {
    return this.#input ??= new ByteReader(EMPTY, this.link.version, new Slab());
  }

  /** At the subscriber's end: sends a SUBSCRIBE, and returns the new feed's id. */
  abstract subscribe(feed: FeedEnd, encodedSubscribe: Uint8Array): number;

  /** At the subscriber's end: calls `then` once other feeds can no longer be holding an answer up. */
  abstract afterBacklog(then: () => void): void;

  /** At the handler's end: passes the messages of a feed to `feed` from now on. */
  abstract attach(id: number, feed: FeedEnd): void;

  /** At the handler's end: tells the subscriber that the feed is accepted. */
  abstract accept(id: number): void;

  /** Sends a control message of a feed, after the data that was written before. */
  abstract control(id: number, message: StreamControlMessage): void;

  /** Sends the last message of a feed, which is then told nothing more. */
  abstract finish(id: number, last: StreamControlMessage): void;

  /**
   * Adds up to `length` bytes of a feed's items to the outbox, and takes their cost from
   * `window.credit`. Returns how many it has added, which is 0 only if the credit is used up.
   * A frame that this fills is flushed at once, so that it counts against the outbox's room.
   */
  abstract write(
    id: number,
    window: SendWindow,
    source: Region,
    at: number,
    length: number,
  ): number;
}

/** What a feed may still send. */
export interface SendWindow {
  credit: number;
}
