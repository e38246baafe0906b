import { assertInvariant } from "../../base/assert.ts";
import type { Region } from "../../base/bytes.ts";
import type { Endpoint } from "../../base/endpoint.ts";
import {
  codecFailureReason,
  ProtocolError,
  RequestFailure,
  RequestFailureReason,
} from "../../base/errors.ts";
import { messageOf, show } from "../../base/text.ts";
import type { Timer } from "../../base/timers.ts";
import type { Parts } from "../../node/parts.ts";
import { StreamControlKind, type StreamControlMessage } from "../control.ts";
import { type Abort, failureOf, type Fault } from "../fault.ts";
import { FEED_WINDOW_BYTES, type FeedDefinition } from "../feed.ts";
import type { Opening } from "../opening.ts";
import type { FeedConnection, FeedEnd } from "./connection.ts";
import { ItemBuffer } from "./item_buffer.ts";
import { Task } from "./outbox.ts";
import { SLICE_MS } from "./scheduler.ts";
import { MAX_RECORD_BYTES } from "./shared_connection.ts";

const { CLOSED, SERIALIZATION } = RequestFailureReason;

/**
 * Flow-control credit is returned to the peer once this many bytes of it have been freed, so that
 * few CREDIT messages are needed.
 */
const CREDIT_BATCH = FEED_WINDOW_BYTES / 4;

/** Receives a subscriber's events, and passes them on to the application. */
export interface SubscriberListener {
  onOpened(): void;
  /** Called if the feed ends before it has opened. */
  onNotOpened(error: unknown): void;
  /** Called when `poll` may have a result again, after it has returned `undefined`. */
  onReadable(): void;
}

/** The dial or the connection that holds a subscriber until the peer accepts its SUBSCRIBE. */
export interface WaitList {
  /** Called when the subscriber stops waiting, because it has been accepted or has ended. */
  remove(subscriber: Subscriber): void;
}

/** The arguments of one subscription, and its callbacks. */
export interface SubscriberSetup<Item> {
  readonly feed: FeedDefinition<unknown, Item>;
  readonly peer: Endpoint;
  readonly signal: AbortSignal | undefined;
  readonly opening: Opening;
  readonly listener: SubscriberListener;
  /** Returns the request, encoded for the messaging version of the connection. */
  request(version: number): Uint8Array;
  /** Called once, when no more messages will be exchanged for the feed. */
  onEnded(): void;
}

/**
 * - "unsent": the SUBSCRIBE waits for the interceptors, for a connection or for a time slice.
 * - "sent": the SUBSCRIBE has no answer yet.
 * - "accepted": the peer's interceptors have let the feed through, and the handler has begun.
 * - "open": the handler's iterable has been asked for an item.
 * - "ended": nothing more will arrive, though items may still be buffered.
 */
type State = "unsent" | "sent" | "accepted" | "open" | "ended";

/**
 * The subscriber's end of one feed. It buffers the bytes that arrive, and returns flow-control
 * credit as the application's `for await` loop ("the loop" below) takes items. The loop gets items
 * only during a time slice, which is its share of the thread, so a fast feed cannot block other
 * work.
 */
export class Subscriber<Item = unknown> extends Task implements FeedEnd {
  readonly peer: Endpoint;
  /** The dial or the connection that this subscriber waits on, until the peer accepts the feed. */
  waitList: WaitList | undefined;
  readonly #parts: Parts;
  readonly #setup: SubscriberSetup<Item>;
  readonly #buffer: ItemBuffer;
  #state: State = "unsent";
  #connection: FeedConnection | undefined;
  #id = 0;
  /** The timeout for the peer's answer to the SUBSCRIBE. */
  #openTimer: Timer | undefined;
  /**
   * Makes the error that the loop throws after the buffered items. Unset if there was no failure.
   */
  #failure: (() => unknown) | undefined;
  /** Whether the loop waits for `onReadable`. */
  #awaited = false;
  #sliceEndsAt = -Infinity;
  /** How many items the loop has taken in its slice, or -1 if it has no slice. */
  #sliceItems = -1;
  /** How many bytes of items have arrived in all. */
  #received = 0;
  /** The credit that the peer has used, and that has not been returned yet. */
  #windowUsed = 0;

  constructor(parts: Parts, setup: SubscriberSetup<Item>) {
    super();
    this.peer = setup.peer;
    this.#parts = parts;
    this.#setup = setup;
    this.#buffer = new ItemBuffer(parts.buffers, parts.settings.limits.maxMessageBytes);
  }

  get ended(): boolean {
    return this.#state === "ended";
  }

  get unsent(): boolean {
    return this.#state === "unsent";
  }

  get #title(): string {
    return `The feed ${show(this.#setup.feed.name)}`;
  }

  /** Queues the SUBSCRIBE, to be sent on `connection` in a coming time slice. */
  sendOn(connection: FeedConnection): void {
    this.#connection = connection;
    connection.outbox.whenRoom(this);
  }

  /**
   * Returns the next item or the end, or `undefined` if the caller must wait for `onReadable`. If
   * the feed has failed, this throws the failure once the items that came before it have been
   * taken.
   */
  poll(): IteratorResult<Item> | undefined {
    const { signal } = this.#setup;
    if (signal !== undefined && signal.aborted) throw signal.reason;
    if (this.#buffer.hasItem) {
      if (this.#inSlice()) return { done: false, value: this.#take() };
    } else if (this.#state === "ended") return this.#finalResult();
    this.#awaited = true;
    this.#sliceItems = -1;
    this.#onProgress();
  }

  /** Cancels the feed because the application has left its loop, and drops the buffered items. */
  leave(): void {
    this.#buffer.clear();
    if (this.ended) return;
    const { opening } = this.#setup;
    const sent = this.#state !== "unsent";
    if (this.#state !== "open") {
      this.#setup.listener.onNotOpened(opening.failureFor(new Error("it was left"), sent));
    }
    this.#end(undefined, { kind: StreamControlKind.CANCEL });
  }

  /** Cancels the feed, and makes the loop throw `error`. */
  fail(error: unknown): void {
    this.#end(() => error, { kind: StreamControlKind.CANCEL });
  }

  /** Like `fail`, for an error from dialling or from waiting for the peer's answer. */
  failToOpen(cause: unknown): void {
    this.fail(this.#setup.opening.failureFor(cause, this.#state !== "unsent"));
  }

  /** Fails both ends. Unlike `fail`, this sends the reason to the peer, in an ABORT. */
  abort({ fault, message }: Abort): void {
    this.#end(this.#failureFor(fault), message);
  }

  /** Called by the outbox in a time slice. Sends the SUBSCRIBE, or lets the loop take items. */
  run(): boolean {
    if (this.#state === "unsent") {
      this.#send();
      return false;
    }
    this.#awaited = false;
    this.#sliceEndsAt = this.#parts.timers.recent() + SLICE_MS;
    this.#sliceItems = 0;
    this.#setup.listener.onReadable();
    return true;
  }

  onData(source: Region, at: number, length: number): void {
    if (this.#state !== "open") throw new ProtocolError("data came before the feed was open");
    if ((this.#windowUsed += length + this.#connection!.creditPerPiece) > FEED_WINDOW_BYTES) {
      throw new ProtocolError("the peer sent more than it was given room for");
    }
    this.#received += length;
    this.#buffer.append(source, at, length);
    this.#onProgress();
  }

  onControl(message: StreamControlMessage): void {
    const { kind } = message;
    if (this.#state === "sent" && kind === StreamControlKind.CREDIT) {
      this.#state = "accepted";
      this.#stopWaiting();
      if (!this.#connection!.reportsOpened) this.onControl({ kind: StreamControlKind.OPENED });
    } else if (this.#state === "accepted" && kind === StreamControlKind.OPENED) {
      this.#state = "open";
      this.#setup.listener.onOpened();
    } else if (kind === StreamControlKind.END) {
      if (this.#state !== "open") throw new ProtocolError("an END came before the feed was open");
      if (message.totalBytes !== this.#received) {
        throw new ProtocolError(`${this.#received} of ${message.totalBytes} bytes arrived`);
      }
      this.#end(undefined, { kind: StreamControlKind.BYE });
    }
  }

  onFault(fault: Fault): void {
    this.#end(this.#failureFor(fault));
  }

  #send(): void {
    const [connection, { opening, request }] = [this.#connection!, this.#setup];
    const { fault, isOpen, version } = connection.link;
    if (!isOpen) {
      return this.onFault(fault ?? { reason: CLOSED, detail: "its connection has ended" });
    }
    try {
      const encoded = opening.encodeSubscribe(request(version), MAX_RECORD_BYTES);
      this.#id = connection.subscribe(this, encoded);
      this.#state = "sent";
      this.#awaitAnswer(connection);
    } catch (error) {
      this.failToOpen(error);
    }
  }

  /**
   * Starts the timeout for the peer's answer. The peer has `handshakeMs`, plus any time that its
   * answer spends queued behind the data of other feeds.
   */
  #awaitAnswer(connection: FeedConnection): void {
    const { timers, settings: { timeouts: { handshakeMs } } } = this.#parts;
    const giveUp = (): void => {
      if (this.#openTimer === undefined) return;
      const message = `opening it took more than ${handshakeMs} ms`;
      this.failToOpen(new DOMException(message, "TimeoutError"));
    };
    this.#openTimer = timers.after(handshakeMs, () => connection.afterBacklog(giveUp));
  }

  /**
   * Whether the loop's time slice allows another item. Reading the clock costs a tenth as much as
   * handling a small item, so it is read only after the first item of a slice, and then after every
   * fourth.
   */
  #inSlice(): boolean {
    if (this.#sliceItems < 0) return false;
    return this.#sliceItems++ % 4 !== 1 || this.#parts.timers.recent() < this.#sliceEndsAt;
  }

  #take(): Item {
    const { feed, peer } = this.#setup;
    try {
      const item = this.#buffer.take(feed.item, this.#connection!.input);
      this.#giveCredit(this.#windowUsed - this.#buffer.length);
      return item;
    } catch (cause) {
      this.#parts.events.report("codec", cause, peer, feed.name);
      const detail = `has an item that cannot be read: ${messageOf(cause)}`;
      const message = `${this.#title} with ${peer} ${detail}`;
      const failure = new RequestFailure(codecFailureReason(cause), message, { peer, cause });
      this.fail(failure);
      throw failure;
    }
  }

  #finalResult(): IteratorResult<Item> {
    if (this.#failure !== undefined) throw this.#failure();
    if (this.#buffer.length === 0) return { done: true, value: undefined };
    const message = `${this.#title} with ${this.peer} ended in the middle of an item`;
    throw new RequestFailure(SERIALIZATION, message, { peer: this.peer });
  }

  /**
   * If the loop is waiting and there is an item or the end to report, queues the loop for a time
   * slice. If the loop waits for the rest of an item, returns the credit of the part that has
   * arrived, since an item larger than the window could otherwise never be completed.
   */
  #onProgress(): void {
    if (!this.#awaited || this.queue !== undefined) return;
    if (!this.#buffer.hasItem && !this.ended) this.#giveCredit(this.#windowUsed);
    else if (this.#connection === undefined) this.run();
    else this.#connection.outbox.soon(this);
  }

  /** Returns `owed` bytes of credit to the peer, unless they are too few to be worth a CREDIT. */
  #giveCredit(owed: number): void {
    if (owed < CREDIT_BATCH || this.#state !== "open") return;
    const connection = this.#connection!;
    this.#windowUsed -= owed;
    assertInvariant(this.#windowUsed >= 0, "a feed returns only credit that was used");
    connection.control(this.#id, { kind: StreamControlKind.CREDIT, bytes: owed });
    // Send the CREDIT now if possible. The handler may be blocked on it, and the loop may keep the
    // thread for the rest of its time slice.
    connection.outbox.flushIfIdle();
  }

  /**
   * Returns a function that builds the error on first use. A lost connection ends all its feeds at
   * once, and building thousands of errors then would block the thread.
   */
  #failureFor(fault: Fault): () => RequestFailure {
    const mayHaveRun = this.#state !== "unsent" && fault.mayHaveRun;
    let failure: RequestFailure | undefined;
    return () => failure ??= failureOf(this.#title, this.peer, { ...fault, mayHaveRun });
  }

  #stopWaiting(): void {
    const { waitList } = this;
    this.waitList = undefined;
    this.#parts.timers.cancel(this.#openTimer);
    this.#openTimer = undefined;
    waitList?.remove(this);
  }

  /**
   * Moves to the state "ended", unless the feed has ended already. `last` is the control message
   * that informs the peer, and is omitted if the peer has ended the feed or the connection is lost.
   */
  #end(failure: (() => unknown) | undefined, last?: StreamControlMessage): void {
    const state = this.#state;
    if (state === "ended") return;
    const { opening, listener, onEnded } = this.#setup;
    this.#state = "ended";
    this.#failure = failure;
    this.dequeue();
    if (last !== undefined && state !== "unsent") {
      this.#connection!.finish(this.#id, last);
    }
    this.#stopWaiting();
    onEnded();
    opening.end(failure);
    if (failure !== undefined && state !== "open") listener.onNotOpened(failure());
    this.#onProgress();
  }
}
