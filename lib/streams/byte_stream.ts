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
  /** What the other end writes, as a byte stream. It errors unless all of that arrives. */
  readonly readable: ReadableStream<Bytes>;
  /** Closing it resolves once the other end has every byte. Aborting it errors both ends. */
  readonly writable: WritableStream<Uint8Array>;
}

/** The two directions of a stream, at either end. */
export class ByteStream implements LinkUser, SenderPort {
  readonly receiver: StreamReceiver;
  readonly sender: StreamSender;
  /** What writes fail with, once the peer has stopped reading. */
  cancellation: RequestFailure | undefined;
  /** Told when that is set. */
  onPeerCancel: (() => void) | undefined;
  /** Told when this end's application cancels `readable`. */
  onOwnCancel: (() => void) | undefined;
  readonly #link: StreamLink;

  /** Starts the link. */
  constructor(parts: Parts, link: StreamLink, bytesPerSecond: number | undefined) {
    this.#link = link;
    this.receiver = new StreamReceiver(this, parts);
    this.sender = new StreamSender(parts, this, bytesPerSecond);
    link.start(this, WINDOW_BYTES);
  }

  /** What the application gets. */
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

  /** The peer's cancel goes back to it as `CLOSED`, where a nested failure would be `UNKNOWN`. */
  ownFailure(cause: unknown): RequestFailure | undefined {
    if (this.cancellation === undefined || cause !== this.cancellation) return undefined;
    return new RequestFailure(RequestFailureReason.CLOSED, this.cancellation.message);
  }
}
