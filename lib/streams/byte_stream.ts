import type { Bytes } from "../base/bytes.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Parts } from "../node/parts.ts";
import type { FramePayload } from "../wire/frame.ts";
import { StreamControlKind, type StreamControlMessage } from "./control.ts";
import { StreamReceiver, WINDOW_BYTES } from "./receiver.ts";
import { type SenderPort, StreamSender } from "./sender.ts";
import type { LinkUser, StreamLink } from "./stream_link.ts";

/** One end of a stream. It holds its connection until both directions have ended. */
export interface PeerStream {
  /** The other end. */
  readonly peer: Endpoint;
  /**
   * The bytes that the other end writes. If any of them fail to arrive, it errors instead of
   * ending.
   */
  readonly readable: ReadableStream<Bytes>;
  /**
   * The bytes for the other end. Closing it resolves once the other end has received every byte.
   * Aborting it fails the stream at both ends.
   */
  readonly writable: WritableStream<Uint8Array>;
}

/**
 * One end of an open stream, at the dialler or at the acceptor. It connects a receiver and a sender
 * to the stream's link, which is its socket, and ends the link when both directions are done.
 */
export class ByteStream implements LinkUser, SenderPort {
  readonly receiver: StreamReceiver;
  readonly sender: StreamSender;
  /** The error that writes fail with. It is set when the peer cancels its `readable`. */
  cancellation: RequestFailure | undefined;
  /** Called when the peer cancels its `readable`, after `cancellation` has been set. */
  onPeerCancel: (() => void) | undefined;
  /** Called when the application at this end cancels `readable`. */
  onOwnCancel: (() => void) | undefined;
  readonly #link: StreamLink;

  /** Starts the link, which grants the peer a full flow-control window. */
  constructor(parts: Parts, link: StreamLink, bytesPerSecond: number | undefined) {
    this.#link = link;
    this.receiver = new StreamReceiver(this, parts);
    this.sender = new StreamSender(parts, this, bytesPerSecond);
    link.start(this, WINDOW_BYTES);
  }

  /** The `readable` and `writable` of this end, as the object that the application is given. */
  get ends(): PeerStream {
    const { receiver: { readable }, sender: { writable } } = this;
    return { peer: this.#link.peer, readable: readable as ReadableStream<Bytes>, writable };
  }

  onData(payload: Uint8Array): void {
    this.receiver.onData(payload);
  }

  onControl(message: StreamControlMessage): void {
    const { kind } = message;
    if (kind === StreamControlKind.CREDIT) this.sender.onCredit(message.bytes);
    else if (kind === StreamControlKind.END) this.receiver.onEnd(message.totalBytes);
    else if (kind === StreamControlKind.ACK) this.sender.onAck();
    else if (kind === StreamControlKind.CANCEL && this.cancellation === undefined) {
      const { peer } = this.#link;
      const detail = `${peer} has stopped reading the stream`;
      const options = { peer, remote: true };
      this.cancellation = new RequestFailure(RequestFailureReason.CLOSED, detail, options);
      this.sender.onCancel(this.cancellation);
      this.onPeerCancel?.();
    }
  }

  onFailure(failure: RequestFailure): void {
    this.receiver.fail(failure);
    this.sender.fail(failure);
  }

  onDirectionDone(): void {
    if (this.receiver.done && this.sender.done) this.#link.end({ kind: StreamControlKind.BYE });
  }

  control(message: StreamControlMessage): void {
    this.#link.control(message);
    if (message.kind === StreamControlKind.CANCEL) this.onOwnCancel?.();
  }

  writeMany(frames: readonly FramePayload[]): Promise<void> {
    return this.#link.writeMany(frames);
  }

  abort(cause: unknown): void {
    this.#link.abort(this.ownFailure(cause) ?? cause);
  }

  /**
   * If `cause` is `cancellation`, the error that writes get after the peer has cancelled, returns a
   * plain `CLOSED` failure to send to the peer in its place. Otherwise returns `undefined`.
   * `cancellation` itself has a `peer` field, so it would be mistaken for the failure of a call
   * that the handler made to another node, and such failures are reported as `UNKNOWN`.
   */
  ownFailure(cause: unknown): RequestFailure | undefined {
    if (this.cancellation === undefined || cause !== this.cancellation) return undefined;
    return new RequestFailure(RequestFailureReason.CLOSED, this.cancellation.message);
  }
}
