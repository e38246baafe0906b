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

/** Why a message will not be sent. */
export interface Drop {
  readonly reason: DropReason;
  readonly detail: string;
  readonly cause?: unknown;
}

/** What is unusual about a send. */
export interface SendOptions {
  readonly connection?: ConnectionType;
  readonly extras?: OutgoingExtras;
  /** The payload, if it is encoded already. */
  readonly encoded?: OwnedPayload;
  /** Why there is no payload to send. */
  readonly refusal?: Drop;
  /** The address of this node that the message must come from. */
  readonly alias?: Endpoint;
  /** Whether it is a copy that is forwarded for a peer. */
  readonly relayed?: boolean;
  /** For a reply to a message that came on a duplex connection. */
  readonly returnAddress?: ReturnAddress;
  /** Whether the message is the library's own, which filters do not see. */
  readonly internal?: boolean;
}

const PLAIN: SendOptions = {};

/** The connection of a verb's small messages, and of all the messages of an ordered verb. */
export function usualConnection({ priority }: VerbDefinition): ConnectionType {
  return priority === "urgent" ? ConnectionType.URGENT : ConnectionType.SMALL;
}

/** Who holds a queued message. */
export interface MessageHolder {
  withdraw(message: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void;
}

/** One message from its `send` until the socket has it. Its payload lies in the queue or a frame. */
export class OutboundMessage implements OutgoingEnvelope, Timer, Linked<OutboundMessage> {
  readonly verb: VerbDefinition;
  readonly to: Endpoint;
  route: SendOptions;
  /** Whether a peer has caused it, rather than the application: a reply, or a forwarded copy. */
  readonly forPeer: boolean;
  /** Whether its verb is ordered, and its id is this node's next, so that the id gives its order. */
  sequenced: boolean;
  readonly id: MessageId;
  flags: number;
  readonly deadline: number;
  params: Uint8Array | undefined = undefined;
  failureCode = NO_FAILURE;
  request: PendingRequest | undefined = undefined;
  /** The time that it had when it was sent. */
  timeoutMs = 0;
  /** The bytes on the wire, at most. */
  size = 0;
  /** The permits that it needs. */
  charge = 0;
  /** Where its payload lies, and how long it is. */
  position = 0;
  length = 0;
  /** Where a large payload lies instead, while it is queued. */
  body: Uint8Array | undefined = undefined;
  variants: readonly Variant[] | undefined = undefined;
  /** The queue while it is queued, or the write loop while that is in the middle of it. */
  holder: MessageHolder | undefined = undefined;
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
    this.forPeer = verb.isResponse || route.relayed === true;
    this.sequenced = verb.ordered === true && !this.forPeer;
    this.verb = verb;
    this.id = id;
    this.flags = flags;
    this.deadline = deadline;
  }

  /** The time to live only shrinks in the queue, so the size can only shrink with it. */
  measure(payload: BorrowedPayload, now: number): void {
    const wireLength = payload.wireLength;
    this.length = payload.length;
    this.variants = payload.variants;
    this.timeoutMs = Math.max(0, Math.ceil(this.deadline - now));
    this.size = messageSize(this, this.timeoutMs, wireLength);
    this.charge = this.size + this.length - wireLength + MESSAGE_OVERHEAD_BYTES;
  }

  get connection(): ConnectionType {
    if (this.route.connection !== undefined) return this.route.connection;
    const large = this.size > LARGE_MESSAGE_THRESHOLD && !this.verb.ordered;
    return large ? ConnectionType.LARGE : usualConnection(this.verb);
  }

  /** Lets go of what no permit pays for, once the message has been queued. */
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
