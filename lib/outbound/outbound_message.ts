import { UNQUEUED } from "../base/deadline_queue.ts";
import type { Linked } from "../base/list.ts";
import { MESSAGE_OVERHEAD_BYTES } from "../base/permits.ts";
import type { Timer } from "../base/timers.ts";
import type { MessageId } from "../message/message.ts";
import type { VerbDefinition } from "../message/verb.ts";
import type { PendingRequest } from "../node/pending.ts";
import { messageSize, NO_FAILURE, type OutgoingEnvelope } from "../wire/envelope.ts";
import type { Payload, Variant } from "./payload.ts";

/** Who holds a queued message. */
export interface MessageHolder {
  withdraw(message: OutboundMessage, reason: "TIMEOUT" | "ABORTED"): void;
}

/** One message from its `send` until the socket has it. Its payload lies in the queue or a frame. */
export class OutboundMessage implements OutgoingEnvelope, Timer, Linked<OutboundMessage> {
  readonly verb: VerbDefinition;
  readonly id: MessageId;
  readonly flags: number;
  readonly deadline: number;
  params: Uint8Array | undefined = undefined;
  failureCode = NO_FAILURE;
  request: PendingRequest | undefined = undefined;
  /** The bytes on the wire, at most. */
  size = 0;
  /** The permits that it needs. */
  charge = 0;
  /** Where its payload lies, and how long it is. */
  position = 0;
  length = 0;
  variants: readonly Variant[] | undefined = undefined;
  holder: MessageHolder | undefined = undefined;
  slot = UNQUEUED;
  previous: OutboundMessage | undefined = undefined;
  next: OutboundMessage | undefined = undefined;

  constructor(verb: VerbDefinition, id: MessageId, flags: number, deadline: number) {
    this.verb = verb;
    this.id = id;
    this.flags = flags;
    this.deadline = deadline;
  }

  /** The time to live only shrinks in the queue, so the size can only shrink with it. */
  measure(payload: Payload, now: number): void {
    const wireLength = payload.wireLength;
    this.length = payload.length;
    this.variants = payload.variants;
    this.size = messageSize(this, Math.max(0, Math.ceil(this.deadline - now)), wireLength);
    this.charge = this.size + this.length - wireLength + MESSAGE_OVERHEAD_BYTES;
  }

  expire(): void {
    this.holder?.withdraw(this, "TIMEOUT");
  }

  abort(): void {
    this.holder?.withdraw(this, "ABORTED");
  }
}
