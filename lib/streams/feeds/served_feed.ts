import { assertInvariant } from "../../base/assert.ts";
import {
  codecFailureReason,
  isAbortOf,
  ProtocolError,
  RequestFailure,
  RequestFailureReason,
  TooLargeError,
} from "../../base/errors.ts";
import { messageOf, show } from "../../base/text.ts";
import type { Timer } from "../../base/timers.ts";
import { decodeWhole, SchemaError } from "../../codec/codecs.ts";
import { DataInput } from "../../codec/data_input.ts";
import type { StreamCall } from "../../node/interceptors.ts";
import type { Parts } from "../../node/parts.ts";
import {
  StreamControlKind,
  type StreamControlMessage,
  type StreamControlSubscribe,
} from "../control.ts";
import { type Abort, abortOf, type Fault } from "../fault.ts";
import {
  FEED_WINDOW_BYTES,
  type FeedDefinition,
  type FeedHandler,
  MAX_REQUEST_BYTES,
} from "../feed.ts";
import { HandlerRun } from "../handler_run.ts";
import type { FeedConnection, FeedEnd, SendWindow } from "./connection.ts";
import type { ItemEncoder } from "./item_encoder.ts";
import type { ItemSender } from "./item_sender.ts";
import { IteratorSender } from "./iterator_sender.ts";
import { Callback } from "./outbox.ts";
import { TopicCursor } from "./topic_cursor.ts";
import { TopicSender } from "./topic_sender.ts";

/** The fault of a feed whose subscriber has cancelled it, which counts as a normal end. */
const LEFT: Fault = { reason: RequestFailureReason.CLOSED, detail: "the subscriber has left" };

/** The arguments of one call of `handleFeed`. */
export interface FeedRegistration {
  readonly feed: FeedDefinition;
  readonly handler: FeedHandler<unknown, unknown>;
  readonly drain: boolean;
}

/** What a feed needs of the service that serves it. */
export interface FeedHost {
  readonly parts: Parts;
  readonly encoder: ItemEncoder;
  /** Frees the feed's concurrency slot in `limits.maxFeeds`. Calling it again does nothing. */
  release(feed: ServedFeed): void;
}

/**
 * The handler's end of one feed, from its SUBSCRIBE until the feed and its handler have both ended.
 * The two can end in either order. The feed has "ended on the wire" once no more messages are
 * exchanged for it, and the handler may still be running then.
 */
export class ServedFeed extends HandlerRun implements FeedEnd, SendWindow {
  readonly host: FeedHost;
  readonly connection: FeedConnection;
  readonly id: number;
  readonly registration: FeedRegistration;
  /** How many more bytes the subscriber's flow-control window allows this feed to send. */
  credit: number = FEED_WINDOW_BYTES;
  /** How many bytes of items have been sent. */
  written = 0;
  readonly #controller = new AbortController();
  /** The SUBSCRIBE, until its request has been decoded. */
  #subscribe: StreamControlSubscribe | undefined;
  #sender: ItemSender | undefined;
  /** Why the feed has ended on the wire, once it has. */
  #fault: Fault | undefined;
  #failure: RequestFailure | undefined;
  /** Set if the request could not be decoded, or an item could not be encoded. */
  #codecFailure: RequestFailure | undefined;
  #handlerEnded = false;
  /**
   * Frees the concurrency slot of a handler that is still running long after its feed has ended.
   */
  #releaseTimer: Timer | undefined;

  constructor(
    host: FeedHost,
    connection: FeedConnection,
    id: number,
    registration: FeedRegistration,
    call: StreamCall,
    subscribe: StreamControlSubscribe,
  ) {
    super(host.parts, call);
    this.host = host;
    this.connection = connection;
    this.id = id;
    this.registration = registration;
    this.#subscribe = subscribe;
    connection.attach(id, this);
  }

  /** Whether the feed has not yet ended on the wire. */
  get connected(): boolean {
    return this.#fault === undefined;
  }

  get failure(): RequestFailure | undefined {
    if (this.#fault === undefined) return undefined;
    const [{ name, peer }, { reason, detail }] = [this.call, this.#fault];
    return this.#failure ??= new RequestFailure(
      reason,
      `The feed ${show(name)} with ${peer} has ended: ${detail}`,
    );
  }

  protected get wrote(): boolean {
    return this.written > 0;
  }

  protected async run(): Promise<void> {
    const { connection, call: { peer: from, certificate, header } } = this;
    const request = this.#decodeRequest();
    connection.accept(this.id);
    // The interceptors of many feeds may await the same promise, and so all continue at once.
    // Waiting for a time slice, which is a share of the thread, keeps all their handlers from
    // running in the same event-loop iteration.
    if (this.parts.hooks.interceptors.stream.length > 0) await connection.outbox.nextSlice();
    if (!this.connected) throw this.failure;
    const { handler } = this.registration;
    const { signal } = this.#controller;
    const items = await handler(request, { from, certificate, signal, header });
    this.#sender = items instanceof TopicCursor
      ? new TopicSender(this, items)
      : new IteratorSender(this, items);
    if (!this.connected) return this.#sender.stop();
    this.#sender.start();
    if (connection.reportsOpened) connection.control(this.id, { kind: StreamControlKind.OPENED });
  }

  /**
   * Called when the items have ended, or their iterator has been closed. The interceptors see a
   * success if the feed is complete or the subscriber has left, and a failure if the feed was cut
   * in any other way.
   */
  override onReturn(): void {
    if (this.connected || this.#fault === LEFT) super.onReturn();
    else this.onThrow(this.#codecFailure ?? this.failure);
  }

  protected onEnded(): void {
    assertInvariant(!this.#handlerEnded, "a feed's handler ends exactly once");
    this.#handlerEnded = true;
    this.parts.timers.cancel(this.#releaseTimer);
    if (!this.connected) this.host.release(this);
  }

  protected finish(): void {
    if (!this.connected) return;
    this.connection.control(this.id, { kind: StreamControlKind.END, totalBytes: this.written });
  }

  protected abort(cause: unknown, mayHaveRun: boolean): void {
    if (this.connected) this.sendAbort(abortOf(this.parts, this.call.peer, cause, mayHaveRun));
  }

  /** Fails both ends. The items that have been sent reach the subscriber first. */
  sendAbort({ fault, message }: Abort): void {
    if (!this.connected) return;
    this.onFault(fault);
    this.connection.finish(this.id, message);
  }

  protected ownFailure(error: unknown): RequestFailure | undefined {
    if (error === undefined) return undefined;
    if (error === this.#codecFailure) return this.#codecFailure;
    const gaveUp = error === this.#failure || isAbortOf(this.#controller.signal, error);
    return gaveUp ? this.failure : undefined;
  }

  /** Reports an item that could not be encoded, and fails both ends. */
  failToEncode(error: unknown): void {
    this.abort(
      this.#codecFailure = new RequestFailure(...this.#reportCodecError("encode an item", error)),
      true,
    );
  }

  onData(): void {
    throw new ProtocolError("a subscriber sent data");
  }

  onControl(message: StreamControlMessage): void {
    if (message.kind === StreamControlKind.CREDIT) {
      this.credit += message.bytes;
      this.#sender?.onCredit();
    } else if (message.kind === StreamControlKind.CANCEL) {
      this.onFault(LEFT);
      this.connection.finish(this.id, { kind: StreamControlKind.BYE });
    }
  }

  onFault(fault: Fault): void {
    if (!this.connected) return;
    const { timers, settings: { timeouts } } = this.parts;
    this.#fault = fault;
    this.#sender?.halt();
    // A lost connection ends all its feeds at once. Stopping a handler runs the application's code,
    // so each handler is stopped in a time slice and not immediately.
    this.connection.outbox.soon(new Callback(() => this.stopHandler()));
    if (this.#handlerEnded) return this.host.release(this);
    this.#releaseTimer = timers.after(timeouts.transferMs, () => this.host.release(this));
  }

  /** Aborts the handler's signal and closes its iterator, once the feed has ended on the wire. */
  stopHandler(): void {
    if (this.#controller.signal.aborted) return;
    this.parts.scope.run(() => this.#controller.abort(this.failure));
    this.#sender?.stop();
  }

  #decodeRequest(): unknown {
    const { request, requestBytes } = this.#subscribe!;
    this.#subscribe = undefined;
    try {
      const limit = Math.min(MAX_REQUEST_BYTES, this.host.encoder.limit);
      if (requestBytes > limit) throw new TooLargeError(`it takes more than ${limit} bytes`);
      const input = new DataInput(request, this.connection.link.version);
      return decodeWhole(this.registration.feed.request, input);
    } catch (error) {
      throw this.#codecFailure = RequestFailure.declined(
        ...this.#reportCodecError("decode the request", error),
      );
    }
  }

  /**
   * Reports a codec's error as a `handlerError` event, and returns the reason and the message for
   * the subscriber. The error's own text is revealed only for a schema violation or a size limit.
   */
  #reportCodecError(action: string, error: unknown): [RequestFailureReason, string] {
    this.parts.events.report("codec", error, this.call.peer, this.call.name);
    const revealed = error instanceof SchemaError || error instanceof TooLargeError;
    const detail = revealed ? messageOf(error) : "see its handlerError event";
    return [codecFailureReason(error), `the peer could not ${action}: ${detail}`];
  }
}
