import { assertInvariant } from "../../base/assert.ts";
import { copy, type Region, viewOf } from "../../base/bytes.ts";
import { RequestFailureReason } from "../../base/errors.ts";
import type { Parts } from "../../node/parts.ts";
import { FRAME_CREDIT, StreamControlKind, type StreamControlMessage } from "../control.ts";
import type { LinkUser, StreamLink } from "../stream_link.ts";
import { FeedConnection, type FeedEnd, type SendWindow } from "./connection.ts";
import type { FeedScheduler } from "./scheduler.ts";

/**
 * A connection that carries a single feed. It is used with peers that run version 0.3 of this
 * library. It is also used when the option `duplex` is off, since the handshake then cannot say
 * that a peer supports shared connections. All control messages and data frames on the link belong
 * to that feed, so the feed ids are ignored.
 */
export class DedicatedConnection extends FeedConnection implements LinkUser {
  readonly creditPerPiece: number = FRAME_CREDIT;
  readonly reportsOpened: boolean = false;
  #feed: FeedEnd | undefined;
  /**
   * Whether the link has been started. That happens when the feed is accepted. Until then, the peer
   * understands no last message but an ABORT, so any other ending just closes the socket.
   */
  #started = false;

  constructor(parts: Parts, scheduler: FeedScheduler, link: StreamLink) {
    super(parts, scheduler, link);
    // A link calls `onFailure` only once it has been started, so this covers an earlier failure.
    link.closed.then(() => this.onFailure());
  }

  subscribe(feed: FeedEnd, encodedSubscribe: Uint8Array): number {
    this.attach(0, feed);
    this.link.writeMany([{ payload: encodedSubscribe, selfContained: true }]);
    this.link.firstMessage.then(() => this.accept(), () => {});
    return 0;
  }

  afterBacklog(then: () => void): void {
    then();
  }

  /** Closes the connection if its subscriber has left before the SUBSCRIBE was sent or accepted. */
  closeIfUnused(): void {
    if (this.#started || !this.link.isOpen) return;
    this.link.close(RequestFailureReason.CLOSED, "the subscriber has left");
  }

  attach(_id: number, feed: FeedEnd): void {
    this.#feed = feed;
    if (!this.link.isOpen) queueMicrotask(() => this.onFailure());
  }

  accept(): void {
    if (!this.link.isOpen) return;
    this.#started = true;
    this.link.start(this, 0);
  }

  control(_id: number, message: StreamControlMessage): void {
    this.outbox.flush();
    this.link.control(message);
  }

  finish(_id: number, last: StreamControlMessage): void {
    this.#feed = undefined;
    this.outbox.flush();
    if (this.#started || last.kind === StreamControlKind.ABORT) this.link.end(last);
    else this.closeIfUnused();
  }

  write(_id: number, window: SendWindow, source: Region, at: number, length: number): number {
    const overhead = this.outbox.space > 0 ? 0 : FRAME_CREDIT;
    if (window.credit <= overhead) return 0;
    const out = this.outbox.reserve(1);
    const count = Math.min(length, window.credit - overhead, this.outbox.space);
    copy(source, at, out, out.position, count);
    out.position += count;
    window.credit -= count + overhead;
    assertInvariant(window.credit >= 0, "a feed sends no more than its credit");
    if (this.outbox.space === 0) this.outbox.flush();
    return count;
  }

  onData(bytes: Uint8Array): void {
    this.#feed?.onData({ bytes, view: viewOf(bytes) }, 0, bytes.length);
  }

  onControl(message: StreamControlMessage): void {
    this.#feed?.onControl(message);
  }

  onFailure(): void {
    const [feed, { fault }] = [this.#feed, this.link];
    this.#feed = undefined;
    if (fault !== undefined) feed?.onFault(fault);
  }
}
