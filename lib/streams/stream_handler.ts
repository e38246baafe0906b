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
 * Serves one stream. If the handler throws, both ends fail. If it returns with one direction
 * finished and the other not locked, the library ends the other direction.
 */
export type StreamHandler = (stream: AcceptedStream) => unknown;

/**
 * After the opener cancels its `readable`, it has this long to begin an upload before the handler's
 * signal aborts. The stream is then checked at intervals that double, up to `MAX_CHECK_MS`.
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
   * Decides whether an opener that has cancelled its `readable` has abandoned the stream, which is
   * so unless it is uploading. The answer depends on which directions the handler has locked, and
   * Web Streams have no event for that. So the check repeats for as long as the stream has its
   * slot.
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
