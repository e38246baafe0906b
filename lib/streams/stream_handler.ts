import { isAbortOf, type RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { StreamCall } from "../node/interceptors.ts";
import type { Parts } from "../node/parts.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import { ByteStream, type PeerStream } from "./byte_stream.ts";
import { HandlerRun } from "./handler_run.ts";
import type { Slot } from "./slots.ts";
import type { StreamLink } from "./stream_link.ts";

/** An incoming stream that has been admitted: its handler exists, and it fits `maxStreams`. */
export interface Accepted {
  readonly slot: Slot;
  readonly link: StreamLink;
  readonly call: StreamCall;
  /** Called when the stream's handler and interceptors have all ended. */
  onEnded(): void;
}

/** The end of a stream that its handler gets. */
export interface AcceptedStream extends PeerStream {
  /** The other end's verified TLS certificate, if it presented one. */
  readonly certificate?: PeerCertificate;
  /** Aborts when the stream fails, when the opener abandons it, and when a shutdown begins. */
  readonly signal: AbortSignal;
  /** Returns the value of one of the opener's headers, as text. */
  header(name: string): string | undefined;
}

/**
 * Serves one stream. If the handler throws, both ends fail. If the handler returns when only one
 * direction has finished, the library ends the other direction, by cancelling `readable` or closing
 * `writable`. It does not do so if that direction is locked by a reader, a writer or a pipe.
 */
export type StreamHandler = (stream: AcceptedStream) => unknown;

/**
 * After the peer that opened a stream cancels its `readable`, the peer has this long to begin
 * sending data. If it sends none, and the handler is not reading, the handler's signal aborts.
 * `#checkAbandoned` then runs again at intervals that double, up to `MAX_CHECK_MS`.
 */
const FIRST_CHECK_MS = 50;
const MAX_CHECK_MS = 1000;

/** One run of a stream's handler. */
export class StreamRun extends HandlerRun {
  readonly #accepted: Accepted;
  readonly #handler: StreamHandler;
  readonly #bytesPerSecond: number | undefined;
  #stream: ByteStream | undefined;

  constructor(parts: Parts, accepted: Accepted, handler: StreamHandler, bytesPerSecond?: number) {
    super(parts, accepted.call);
    this.#accepted = accepted;
    this.#handler = handler;
    this.#bytesPerSecond = bytesPerSecond;
  }

  get failure(): RequestFailure | undefined {
    return this.#accepted.link.failure;
  }

  protected get wrote(): boolean {
    return Boolean(this.#stream?.sender.written);
  }

  protected async run(): Promise<void> {
    const { slot, link, call: { header, certificate } } = this.#accepted;
    const stream = this.#stream = new ByteStream(this.parts, link, this.#bytesPerSecond);
    slot.receiver = stream.receiver;
    stream.onPeerCancel = (): void => this.#checkAbandoned(stream, 0);
    const handler = this.#handler;
    await handler({ ...stream.ends, certificate, signal: slot.signal, header });
    this.onReturn();
  }

  protected finish(): Promise<void> | undefined {
    const { receiver, sender, cancellation, ends: { readable, writable } } = this.#stream!;
    if ((sender.closing || cancellation) && !readable.locked) return readable.cancel();
    if (receiver.consumed && !sender.closing && !writable.locked) return writable.close();
  }

  protected abort(cause: unknown, mayHaveRun: boolean): void {
    this.#accepted.link.abort(cause, mayHaveRun);
  }

  protected ownFailure(error: unknown): RequestFailure | undefined {
    const { signal } = this.#accepted.slot;
    return isAbortOf(signal, error) ? signal.reason : this.#stream?.ownFailure(error);
  }

  protected onEnded(): void {
    this.#accepted.onEnded();
  }

  /**
   * Runs after the peer has cancelled its `readable`. That peer has either abandoned the stream, or
   * only wants to upload. It counts as uploading if data remains to be read, and either the handler
   * is reading, or the handler is not writing and data has arrived or this is the first check. The
   * handler's signal aborts if the peer is not uploading, or if the handler has written data that
   * the peer will not read. A stream with no upload is closed after `timeouts.transferMs`. Web
   * Streams have no event for a stream being locked, so the check repeats until the stream ends.
   */
  #checkAbandoned(stream: ByteStream, waitedMs: number): void {
    const { timers, peers, settings: { timeouts } } = this.parts;
    const { slot, link } = this.#accepted;
    const { receiver, sender, cancellation, ends: { readable, writable } } = stream;
    if (link.failure !== undefined || !peers.get(slot.peer)?.streams.has(slot)) return;
    const more = receiver.holdsData || !receiver.done;
    const uploads = more &&
      (readable.locked || !writable.locked && (receiver.received > 0 || waitedMs === 0));
    if (!sender.closing && (!uploads || sender.written > 0)) {
      if (writable.locked) sender.error(cancellation!);
      slot.abort(RequestFailureReason.CLOSED, cancellation!.message);
    }
    if (!uploads && waitedMs >= timeouts.transferMs) {
      return link.close(RequestFailureReason.CLOSED, "the peer has cancelled it, and sent nothing");
    }
    const delayMs = Math.min(waitedMs + FIRST_CHECK_MS, MAX_CHECK_MS);
    timers.after(delayMs, () => this.#checkAbandoned(stream, waitedMs + delayMs));
  }
}
