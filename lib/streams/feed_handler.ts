import { copy } from "../base/bytes.ts";
import { invalid } from "../base/check.ts";
import {
  codecFailureReason,
  ProtocolError,
  RequestFailure,
  RequestFailureReason,
  TooLargeError,
} from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { decodeWhole, SchemaError } from "../codec/codecs.ts";
import { DataInput } from "../codec/data_input.ts";
import { ByteWriter } from "../codec/data_output.ts";
import type { Parts } from "../node/parts.ts";
import { SHORT_FRAME_PAYLOAD } from "../wire/buffers.ts";
import type { FrameBuffer } from "../wire/frame.ts";
import { afterMicrotasks } from "../wire/pace.ts";
import type { Accepted, HandlerRun } from "./accept.ts";
import { Control, FRAME_CREDIT } from "./control.ts";
import {
  encodeWithin,
  FEED_WINDOW_BYTES,
  type FeedDefinition,
  type FeedHandler,
  MAX_REQUEST_BYTES,
  SIZE_BYTES,
} from "./feed.ts";
import type { LinkUser } from "./stream_link.ts";

/** Items that come within this long of a write share the next one. */
const BATCH_MS = 1;

/** A handler that never waits gives the event loop a turn after this many frames. */
const FRAMES_PER_TURN = 4;

/** An idle feed keeps an encoding buffer of up to this size. */
const MAX_KEPT_BYTES = 4096;

/** One run of a feed's handler: it takes an item, sends it when there is credit, and takes the next. */
export class FeedRun implements HandlerRun, LinkUser {
  readonly #parts: Parts;
  readonly #accepted: Accepted;
  readonly #feed: FeedDefinition;
  readonly #handler: FeedHandler<unknown, unknown>;
  #encoded: ByteWriter;
  /** The frame that is being filled. It is there only while items wait in it. */
  #frame: FrameBuffer | undefined;
  /** Resolves when the frames before that one have been written. */
  #sent: Promise<void> = Promise.resolve();
  #flushedAt = -Infinity;
  #frames = 0;
  #written = 0;
  #credit = FEED_WINDOW_BYTES;
  #onCredit: (() => void) | undefined;
  #codecFailure: RequestFailure | undefined;

  constructor(
    parts: Parts,
    accepted: Accepted,
    feed: FeedDefinition,
    handler: FeedHandler<unknown, unknown>,
  ) {
    this.#parts = parts;
    this.#accepted = accepted;
    this.#feed = feed;
    this.#handler = handler;
    this.#encoded = new ByteWriter(accepted.link.version);
  }

  get wrote(): boolean {
    return this.#written > 0;
  }

  async run(): Promise<void> {
    const { slot: { signal }, link, call: { peer: from, header } } = this.#accepted;
    const [handler, request] = [this.#handler, this.#decodeRequest()];
    link.start(this, 0);
    try {
      await this.#sendAll(iteratorOf(await handler(request, { from, signal, header })), signal);
    } finally {
      // The items that came before a failure reach the subscriber before it.
      await this.#flush();
    }
    if (link.failure !== undefined) throw signal.reason;
  }

  finish(): void {
    this.#accepted.link.control(Control.END, this.#written);
  }

  ownFailure(error: unknown): RequestFailure | undefined {
    return error === this.#codecFailure ? this.#codecFailure : undefined;
  }

  onData(): void {
    throw new ProtocolError("a subscriber sent data");
  }

  onControl(kind: Control, count: number): void {
    if (kind === Control.CREDIT) this.#credit += count;
    else if (kind === Control.CANCEL) {
      this.#accepted.link.end(Control.BYE);
      this.#accepted.slot.abort(RequestFailureReason.CLOSED, "The subscriber has left the feed");
    }
    this.#onCredit?.();
  }

  onFailure({ reason, message }: RequestFailure): void {
    this.#accepted.slot.abort(reason, message);
    this.#onCredit?.();
  }

  /** Like `for await`, but an abort calls `return` at once, while `next` may still be waiting. */
  async #sendAll(items: AsyncIterator<unknown>, signal: AbortSignal): Promise<void> {
    const { promise: returned, resolve } = Promise.withResolvers<unknown>();
    const leave = (): void => resolve(Promise.resolve().then(() => items.return?.()));
    const loop = async (): Promise<unknown> => {
      for (let next; !signal.aborted && !(next = await items.next()).done && !signal.aborted;) {
        try {
          this.#encode(next.value);
        } catch (error) {
          await items.return?.();
          throw error;
        }
        const waiting = this.#add();
        if (waiting !== undefined) await waiting;
      }
      return signal.aborted && returned;
    };
    if (signal.aborted) leave();
    signal.addEventListener("abort", leave);
    await Promise.race([loop(), returned])
      .finally(() => signal.removeEventListener("abort", leave));
  }

  #decodeRequest(): unknown {
    const { greeting: { rest, count }, link: { version } } = this.#accepted;
    try {
      const limit = Math.min(MAX_REQUEST_BYTES, this.#parts.settings.limits.maxMessageBytes);
      if (count > limit) throw new TooLargeError(`it takes more than ${limit} bytes`);
      return decodeWhole(this.#feed.request, new DataInput(rest.subarray(0, count), version));
    } catch (error) {
      throw this.#codecFailure = RequestFailure.declined(
        ...this.#blame("decode the request", error),
      );
    }
  }

  #encode(item: unknown): void {
    const out = this.#encoded;
    try {
      out.position = SIZE_BYTES;
      encodeWithin(this.#feed.item, item, out, this.#parts.settings.limits.maxMessageBytes);
      out.view.setUint32(0, out.position - SIZE_BYTES);
    } catch (error) {
      throw this.#codecFailure = new RequestFailure(...this.#blame("encode an item", error));
    }
  }

  /** Reports what a codec threw. Of that, the subscriber is told only a schema's verdict or a limit. */
  #blame(action: string, error: unknown): [RequestFailureReason, string] {
    this.#parts.events.report("codec", error, this.#accepted.call.peer, this.#feed.name);
    const told = error instanceof SchemaError || error instanceof TooLargeError;
    const detail = told ? messageOf(error) : "see its handlerError event";
    return [codecFailureReason(error), `the peer could not ${action}: ${detail}`];
  }

  /** Copies the encoded item into frames, from `at` on. Returns a promise if the handler must wait. */
  #add(at: number = 0): Promise<void> | undefined {
    const encoded = this.#encoded;
    const begun = this.#frame === undefined;
    const frame = this.#frame ??= this.#parts.buffers.takeFrame(0).begin(false);
    const count = Math.min(encoded.position - at, SHORT_FRAME_PAYLOAD - frame.length);
    copy(encoded, at, frame.out, frame.out.position, count);
    frame.out.position += count;
    this.#written += count;
    if (at + count < encoded.position) return this.#flush().then(() => this.#add(at + count));
    if (encoded.bytes.length > MAX_KEPT_BYTES) this.#encoded = new ByteWriter(encoded.wireVersion);
    // A handler may compute between two items, so a lone one leaves before it goes on.
    if (this.#parts.timers.recent() - this.#flushedAt >= BATCH_MS) return this.#flush();
    if (!begun) return;
    this.#sent.then(afterMicrotasks).then(() => this.#frame === frame ? this.#flush() : undefined);
  }

  #flush(): Promise<void> {
    const frame = this.#frame;
    this.#frame = undefined;
    return frame === undefined ? this.#sent : this.#sent = this.#sent.then(() => this.#send(frame));
  }

  async #send(frame: FrameBuffer): Promise<void> {
    const { buffers, clock, timers } = this.#parts;
    const { slot: { signal }, link } = this.#accepted;
    this.#credit -= frame.length + FRAME_CREDIT;
    while (this.#credit < 0 && !signal.aborted) {
      await new Promise<void>((resolve) => this.#onCredit = resolve);
    }
    await link.writeMany([frame]);
    // A write that has failed may still be using its frame.
    if (!signal.aborted) buffers.giveFrame(frame);
    if (++this.#frames % FRAMES_PER_TURN === 0) await clock.nextTurn();
    this.#flushedAt = timers.recent();
  }
}

function iteratorOf(items: AsyncIterable<unknown>): AsyncIterator<unknown> {
  if (typeof (items as ReadableStream | undefined)?.getReader === "function") {
    // Its own iterator would not cancel it until the next chunk had come.
    const reader = (items as ReadableStream).getReader();
    return {
      next: () => reader.read() as Promise<IteratorResult<unknown>>,
      return: () => reader.cancel().then(() => ({ done: true, value: undefined })),
    };
  }
  return items?.[Symbol.asyncIterator]?.() ??
    invalid("What a feed's handler returns", "an async iterable", items);
}
