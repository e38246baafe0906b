import { ConnectionType, LARGE_MESSAGE_THRESHOLD } from "../base/connection_type.ts";
import { UNQUEUED } from "../base/deadline_queue.ts";
import type { Endpoint } from "../base/endpoint.ts";
import type { Linked } from "../base/list.ts";
import { MESSAGE_OVERHEAD_BYTES } from "../base/permits.ts";
import type { Timer } from "../base/timers.ts";
import type { MessageId, ReturnAddress } from "../message/message.ts";
import type { OutgoingExtras } from "../message/params.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { DropReason } from "../node/counters.ts";
import type { PendingRequest } from "../node/pending.ts";
import { messageSize, NO_FAILURE, type OutgoingEnvelope } from "../wire/envelope.ts";
import type { BorrowedPayload, OwnedPayload, Variant } from "./payload.ts";

/** The reason that a message is dropped. `detail` and `cause` go into the request's error. */
export interface Drop {
  readonly reason: DropReason;
  readonly detail: string;
  readonly cause?: unknown;
}

/** The options of a single send. Most sends have none. */
export interface SendOptions {
  /** Overrides the connection that the verb's priority and the message's size would choose. */
  readonly connection?: ConnectionType;
  /** The headers and other parameters that go in the message's envelope. */
  readonly extras?: OutgoingExtras;
  /** The payload, if it is encoded already. */
  readonly encoded?: OwnedPayload;
  /**
   * Set in place of `encoded` if the payload was to be encoded in advance, so that it could be
   * sent again later, and is not available: its codec threw, there was no memory to keep the bytes, or the bytes have
   * already been released. The message is then dropped for this reason.
   */
  readonly refusal?: Drop;
  /**
   * The address of this node from which the message must be sent. It is set when this node has
   * several addresses, to the address by which the peer knows this node.
   */
  readonly alias?: Endpoint;
  /** True for a copy of a message that this node forwards on behalf of a peer. */
  readonly relayed?: boolean;
  /**
   * Identifies the caller, so that a reply can go back on a socket that the caller has opened. It
   * is set for a reply whose caller accepts replies on its own sockets, which Cassandra does not.
   */
  readonly returnAddress?: ReturnAddress;
  /** True for a message that the library sends for its own purposes. Filters do not see it. */
  readonly internal?: boolean;
}

const PLAIN: SendOptions = {};

/**
 * The connection that a verb's small messages use. An ordered verb uses this connection for its
 * large messages too, since order is kept only within one connection.
 */
export function usualConnection({ priority }: VerbDefinition): ConnectionType {
  return priority === "urgent" ? ConnectionType.URGENT : ConnectionType.SMALL;
}

/**
 * The object that is responsible for an unsent message: a send queue, a write loop, or a packer,
 * which is the object that puts a link's messages into frames (writing/packer.ts).
 */
export interface MessageHolder {
  /** Called when the message has expired or its request has been aborted. */
  withdraw(message: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void;
}

/**
 * An outgoing message, from the call of `send` until it is written to a socket or dropped. The
 * bytes of its payload belong to the queue's `PayloadStore` or to a frame. The message only points
 * to them, with `position` and `length` or, for a large payload, with `body`. To save allocations,
 * the message is also its own expiry timer and its own node in the queue's linked list.
 */
export class OutboundMessage implements OutgoingEnvelope, Timer, Linked<OutboundMessage> {
  readonly verb: VerbDefinition;
  readonly to: Endpoint;
  /**
   * All the options that were given to `send`, not only a route as the name suggests. `trim` resets
   * them once the message is queued.
   */
  route: SendOptions;
  /**
   * True if the message is sent on behalf of a peer: it is a reply or a forwarded copy, which a
   * peer has caused rather than the application.
   */
  readonly onBehalfOfPeer: boolean;
  /**
   * True if the receiver may use the message's id to detect that the message has been overtaken.
   * That needs an ordered verb and an id that this node has generated, because such ids increase.
   * It is false for replies and forwarded copies, and `Caller` clears it for a `Message` to which
   * the application has given its own id.
   */
  sequenced: boolean;
  readonly id: MessageId;
  flags: number;
  readonly deadline: number;
  /** The encoded headers and other parameters, if there are any. */
  params: Uint8Array | undefined = undefined;
  failureCode = NO_FAILURE;
  /** Set if a reply to this message is awaited. */
  request: PendingRequest | undefined = undefined;
  /** The time that was left until the deadline when `send` was called. */
  timeoutMs = 0;
  /** An upper bound on the message's size on the wire, in bytes. */
  size = 0;
  /**
   * The permits (bytes of the memory budget) that the message needs: its size, plus a fixed
   * overhead. If the payload is encoded differently for different messaging versions, every one of
   * those encodings is kept, so all of them count.
   */
  charge = 0;
  /**
   * True from when a `SendQueue` accepts the message until the message has been written or dropped.
   */
  holdsPermits = false;
  /** The payload's offset in the `PayloadStore` or in the frame that holds it, and its length. */
  position = 0;
  length = 0;
  /**
   * The buffer that holds a large payload (over about 64 KiB) while it is queued. Small payloads
   * share buffers.
   */
  body: Uint8Array | undefined = undefined;
  /** Set if the payload is encoded differently for different messaging versions. */
  variants: readonly Variant[] | undefined = undefined;
  /**
   * The object to notify if the message expires or is aborted. It is the queue while the message
   * waits there, and the write loop while a large message is being written. For an abortable
   * request that was put straight into a frame, it is the packer that is filling the frame.
   */
  holder: MessageHolder | undefined = undefined;
  /** The message's index in the heap of expiry timers. */
  slot = UNQUEUED;
  previous: OutboundMessage | undefined = undefined;
  next: OutboundMessage | undefined = undefined;

  constructor(
    verb: VerbDefinition,
    id: MessageId,
    flags: number,
    deadline: number,
    to: Endpoint,
    route: SendOptions = PLAIN,
  ) {
    this.to = to;
    this.route = route;
    this.onBehalfOfPeer = verb.isResponse || route.relayed === true;
    this.sequenced = verb.ordered === true && !this.onBehalfOfPeer;
    this.verb = verb;
    this.id = id;
    this.flags = flags;
    this.deadline = deadline;
  }

  /**
   * Computes `size` and `charge`. The envelope holds the remaining time as a variable-length
   * integer. That time only decreases while the message is queued, so `size` stays an upper bound.
   */
  measure(payload: BorrowedPayload, now: number): void {
    const wireLength = payload.wireLength;
    this.length = payload.length;
    this.variants = payload.variants;
    this.timeoutMs = Math.max(0, Math.ceil(this.deadline - now));
    this.size = messageSize(this, this.timeoutMs, wireLength);
    this.charge = this.size + this.length - wireLength + MESSAGE_OVERHEAD_BYTES;
  }

  /** The connection that the message takes. `measure` must have been called. */
  get connection(): ConnectionType {
    if (this.route.connection !== undefined) return this.route.connection;
    const large = this.size > LARGE_MESSAGE_THRESHOLD && !this.verb.ordered;
    return large ? ConnectionType.LARGE : usualConnection(this.verb);
  }

  /**
   * Drops the reference to the send options once the message has been queued. They may hold headers
   * or a payload, and no permit accounts for that memory.
   */
  trim(): void {
    if (this.route !== PLAIN) this.route = PLAIN;
  }

  expire(): void {
    this.holder?.withdraw(this, "TIMEOUT");
  }

  abort(): void {
    this.holder?.withdraw(this, "ABORTED");
  }
}
