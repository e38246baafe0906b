import { assertInvariant } from "../base/assert.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, type RequestFailureReason } from "../base/errors.ts";
import type { Linked } from "../base/list.ts";
import { type ConnectionPermits, MESSAGE_OVERHEAD_BYTES } from "../base/permits.ts";
import type { Timer } from "../base/timers.ts";
import type { HandlerContext } from "../message/handler.ts";
import {
  createMessage,
  type Message,
  MessageFlag,
  type MessageId,
  NESTED_FLAG,
  ORDERED_FLAG,
} from "../message/message.ts";
import type { Extras } from "../message/params.ts";
import type { VerbDefinition } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";
import type { PendingRequest } from "../node/pending.ts";
import type { CallStats } from "../node/verb_stats.ts";
import { Envelope } from "../wire/envelope.ts";
import type { DeferredCost } from "./thread/deferred_work.ts";
import type { Flow, Ticket } from "./stages/flow.ts";
import type { Cancellable } from "./inbound_peer.ts";
import type { Origin } from "./origin.ts";
import type { RunTime } from "./stages/run_time.ts";

/** An envelope, with what its connection has worked out about the message. */
export class Arrival extends Envelope {
  /** Its bytes, envelope included. */
  size = 0;
  /** When its timeout began to run, on this node's clock. */
  bornAt = 0;
}

/** Passes a message on. If it has forwarding targets, `forward` sends them `delivery.payload`. */
export type HandOff = (
  delivery: InboundMessage,
  context: HandlerContext,
  forward: (() => void) | undefined,
) => Promise<unknown>;

/** What a message's stage does with the message. `Stage` implements and documents each member. */
export interface MessageStage {
  shedCount: number;
  tryEnter(message: InboundMessage, now: number): boolean;
  wait(message: InboundMessage, now: number): void;
  pauseFor(message: InboundMessage): Promise<void> | undefined;
  leave(message: InboundMessage): void;
  onExpiredUnread(message: InboundMessage): void;
}

/** The concurrency limit of a message's verb. `VerbLimit` implements and documents each member. */
export interface MessageLimit {
  admits(message: InboundMessage, now: number): boolean;
  enter(message: InboundMessage): void;
  leave(message: InboundMessage): void;
  onEnd(message: InboundMessage, now: number): void;
  onImmediateEnd(now: number): void;
}

/** The queue that a message has waited in, which must learn when the message's handler ends. */
export interface MessageQueue {
  onEnd(message: InboundMessage, now: number): void;
}

/** The messages that one peer has waiting in one queue. */
export type MessageFlow = Flow<InboundMessage>;

/** A verb's handler. */
export interface Registration {
  readonly verb: VerbDefinition;
  readonly handler: (payload: unknown, context: HandlerContext) => unknown;
  readonly stage: MessageStage;
  readonly limit: MessageLimit;
  readonly runTime: RunTime;
  readonly stats: CallStats;
  readonly deferredCost: DeferredCost;
  /** Takes the handler's place for a verb that is decoded and handled elsewhere. */
  readonly handOff?: HandOff;
}

/** What the objects of one header or forwarding target take, however short it is. */
const PARAM_OVERHEAD_BYTES = 320;

function overheadOf({ headers, forwardTo }: Extras): number {
  return PARAM_OVERHEAD_BYTES * (1 + (headers?.size ?? 0) + (forwardTo?.length ?? 0));
}

/**
 * One message, from the arrival of its envelope until it has been handled or dropped.
 *
 * A full node holds hundreds of thousands of these, so what only a waiting message needs is kept
 * apart, in its `Ticket`.
 */
export class InboundMessage implements Linked<InboundMessage>, Cancellable {
  /** The connection that it came in on. */
  readonly origin: Origin;
  readonly id: MessageId;
  readonly flags: number;
  readonly extras: Extras | undefined;
  readonly size: number;
  /** The permits that it needs. */
  readonly charge: number;
  /** Set by the router. A verb that this node does not know has a placeholder. */
  verb: VerbDefinition | undefined = undefined;
  /** A request has a registration, and a reply has the request that it answers. */
  registration: Registration | undefined = undefined;
  request: PendingRequest | undefined = undefined;
  deadline = Infinity;
  /** The time that it had when it arrived. */
  timeoutMs = 0;
  /** For a failure, this is its reason. */
  payload: unknown = undefined;
  /** The payload of a message that is large or waits. It is decoded just before the handler starts. */
  encoded: Uint8Array | undefined = undefined;
  /** How many times it was forwarded, or passed on by an interceptor to a handler that may have acted. */
  effects = 0;
  /** The permits that it holds, if any. They are `"released"` once it has ended. */
  heldPermits: ConnectionPermits | "released" | undefined = undefined;
  /** The queue that it waits in, or has passed through last. */
  queue: MessageQueue | undefined = undefined;
  /** Set while it waits there. If it has waited for a place, it is set until its handler ends. */
  ticket: Ticket<InboundMessage> | undefined = undefined;
  startedAt = 0;
  /** How many handlers of its verb ran once it had started. It is 0 until then. */
  concurrency = 0;
  /** What an abort by the caller does, which depends on what the message is waiting for. */
  onCancel: ((delivery: InboundMessage) => void) | undefined = undefined;
  /** When its caller aborted it. */
  cancelledAt: number | undefined = undefined;
  /** What happens at the deadline, which depends on what the message is waiting for. */
  timer: Timer | undefined = undefined;
  controller: AbortController | undefined = undefined;
  previous: InboundMessage | undefined = undefined;
  next: InboundMessage | undefined = undefined;

  constructor(origin: Origin, envelope: Arrival) {
    this.origin = origin;
    this.id = envelope.id;
    this.flags = envelope.flags;
    this.extras = envelope.extras;
    this.size = envelope.size;
    this.charge = envelope.size + MESSAGE_OVERHEAD_BYTES;
    if (envelope.extras !== undefined) {
      this.charge = Math.min(this.charge + overheadOf(envelope.extras), origin.mostPermits);
    }
  }

  get from(): Endpoint {
    return this.origin.peer.address;
  }

  get incarnation(): string | undefined {
    return this.origin.incarnation;
  }

  /** Whether it reports the failure of its `request`. */
  get isFailure(): boolean {
    return this.request !== undefined && this.verb?.id === Verb.FAILURE_RSP;
  }

  get verbId(): number {
    return this.verb!.id;
  }

  get ended(): boolean {
    return this.heldPermits === "released";
  }

  get cancelled(): boolean {
    return this.cancelledAt !== undefined;
  }

  get permits(): ConnectionPermits {
    return this.request === undefined ? this.origin.permits : this.origin.peer.replyPermits;
  }

  tryAcquire(): boolean {
    const { permits } = this;
    assertInvariant(this.heldPermits === undefined, "a message takes permits once, before it ends");
    if (!permits.tryAcquire(this.charge)) return false;
    this.heldPermits = permits;
    return true;
  }

  /** Whether a handler has made it, as a request with a `parent`. */
  get nested(): boolean {
    return (this.flags & NESTED_FLAG) !== 0;
  }

  /** Whether it must not start after a later message of its verb. */
  get ordered(): boolean {
    return (this.flags & ORDERED_FLAG) !== 0 && this.origin.returnAddress !== undefined;
  }

  /** Whether it is a request that may be shed. Other messages wait until they expire. */
  get sheddable(): boolean {
    return this.origin.shedding && this.registration?.verb.reply !== undefined &&
      (this.flags & MessageFlag.CALL_BACK_ON_FAILURE) !== 0;
  }

  /** Whether its caller can also be told so. */
  get refusable(): boolean {
    return this.sheddable && this.origin.takesRefusals(this.extras?.respondTo);
  }

  ageMs(now: number): number {
    return now - this.deadline + this.timeoutMs;
  }

  /** Lets the caller's cancel find it, from now until it ends. Only a request can be cancelled. */
  whenCancelled(onCancel: (delivery: InboundMessage) => void): void {
    if (this.origin.returnAddress === undefined || this.request !== undefined || this.ended) return;
    if ((this.flags & MessageFlag.CALL_BACK_ON_FAILURE) === 0) return;
    if (this.onCancel === undefined) this.origin.peer.cancellable.set(this.id, this);
    this.onCancel = onCancel;
  }

  cancel(now: number): void {
    if (this.cancelled) return;
    this.cancelledAt = now;
    this.onCancel!(this);
  }

  toMessage(): Message {
    const { id, payload, from, deadline: expiresAt, origin } = this;
    const flags = this.flags & ~(NESTED_FLAG | ORDERED_FLAG);
    const asker = { verbId: this.verbId, from, returnAddress: origin.returnAddress };
    const { headers, ...params } = this.extras ?? {};
    const envelope = { id, flags, params, headers, from, expiresAt, localAddress: origin.alias };
    return createMessage({ verb: this.verb!, payload, ...envelope, asker });
  }

  /** Aborts the handler's signal, and remembers that for a handler that reads it later. */
  abort(reason: RequestFailureReason, message: string): void {
    (this.controller ??= new AbortController()).abort(new RequestFailure(reason, message));
  }
}
