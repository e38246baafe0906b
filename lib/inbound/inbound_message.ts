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

/** A message's envelope (its header on the wire), with two values that the read loop adds. */
export class Arrival extends Envelope {
  /** The size of the whole message in bytes, envelope included. */
  size = 0;
  /** When the message's timeout began to run, on this node's clock. See `MessageAge`. */
  timeoutStartedAt = 0;
}

/**
 * Passes a message to a handler that runs elsewhere, such as on a worker thread, and resolves to
 * the reply. `forward` is given if the sender has asked this node to pass the message on to other
 * nodes, its forwarding targets. Calling it sends them the current value of `message.payload`.
 */
export type HandOff = (
  message: InboundMessage,
  context: HandlerContext,
  forward: (() => void) | undefined,
) => Promise<unknown>;

/**
 * The stage in which a message waits for its handler. `Stage` implements and documents each member.
 */
export interface MessageStage {
  shedCount: number;
  tryEnter(message: InboundMessage, now: number): boolean;
  wait(message: InboundMessage, now: number): void;
  pauseFor(message: InboundMessage): Promise<void> | undefined;
  leave(message: InboundMessage): void;
  onExpiredBeforeQueue(message: InboundMessage): void;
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

/** A flow: a first-in, first-out list of messages from one peer that wait in one queue. */
export type MessageFlow = Flow<InboundMessage>;

/** A verb's handler, with the stage, the limit and the measurements that schedule its messages. */
export interface Registration {
  readonly verb: VerbDefinition;
  readonly handler: (payload: unknown, context: HandlerContext) => unknown;
  readonly stage: MessageStage;
  readonly limit: MessageLimit;
  readonly runTime: RunTime;
  readonly stats: CallStats;
  readonly deferredCost: DeferredCost;
  /**
   * If set, this is called instead of `handler`, for a verb that is decoded and handled elsewhere.
   */
  readonly handOff?: HandOff;
}

/**
 * The approximate heap size of the objects for one header or forwarding target, however short it
 * is. A message pays permits for these bytes, so that many tiny headers cannot exceed the memory
 * budget.
 */
const PARAM_OVERHEAD_BYTES = 320;

function overheadOf({ headers, forwardTo }: Extras): number {
  return PARAM_OVERHEAD_BYTES * (1 + (headers?.size ?? 0) + (forwardTo?.length ?? 0));
}

/**
 * One received request, one-way message or reply, from the arrival of its envelope until it has
 * been handled or dropped.
 *
 * A node under load holds hundreds of thousands of these objects, so every field costs memory.
 * State that only a queued message needs belongs in its `Ticket`.
 */
export class InboundMessage implements Linked<InboundMessage>, Cancellable {
  /** The link that the message came in on. */
  readonly origin: Origin;
  readonly id: MessageId;
  readonly flags: number;
  /** The optional parameters of the envelope, such as headers and forwarding targets. */
  readonly extras: Extras | undefined;
  readonly size: number;
  /**
   * How much of the memory budget the message needs: its size, plus the overhead of its objects.
   */
  readonly permitBytes: number;
  /** Set by the router. A verb that this node does not know is represented by a placeholder. */
  verb: VerbDefinition | undefined = undefined;
  /** The handler of a request or of a one-way message. A reply has none. */
  registration: Registration | undefined = undefined;
  /** For a reply, the pending request of this node that it answers. */
  answeredRequest: PendingRequest | undefined = undefined;
  deadline = Infinity;
  /**
   * The time that the sender allowed for the message: from its arrival in the socket (or, with
   * `trustClocks`, from its creation) to `deadline`.
   */
  timeoutMs = 0;
  /** The decoded payload. For a failure reply, this is the reason for the failure. */
  payload: unknown = undefined;
  /**
   * The encoded payload of a large or queued message. It is decoded just before the handler starts.
   */
  encoded: Uint8Array | undefined = undefined;
  /**
   * How many actions may have had side effects. Forwarding the message counts as one, and so does
   * each call of the handler by an interceptor. If the count is above 0, a failure reply tells the
   * caller that the request may have run, so that a retry may not be safe.
   */
  sideEffectCount = 0;
  /**
   * The budget from which the message has taken its permits, if it has taken any. The value
   * `"released"` marks a message that has ended, meaning that `Dispatcher` has completed, dropped
   * or shed it. Keeping that mark here saves a field.
   */
  heldPermits: ConnectionPermits | "released" | undefined = undefined;
  /** The queue that the message waits in, or that it passed through last. */
  queue: MessageQueue | undefined = undefined;
  /**
   * The queue's record of the message, set when the message is queued. If the message waited for a
   * concurrency slot, the ticket is still needed when the handler ends: the fair queue then
   * replaces the run time that it had estimated for the peer with the actual run time.
   */
  ticket: Ticket<InboundMessage> | undefined = undefined;
  /** When the message took its concurrency slot, just before its handler was called. */
  startedAt = 0;
  /**
   * How many handlers of the verb were running when this message's handler started, itself
   * included. The value is therefore 0 only for a message that has not started.
   */
  concurrency = 0;
  /**
   * What to do if the caller aborts. It is replaced as the message moves on: from the wait for
   * permits, to reassembly, to a queue, to its running handler.
   */
  onCancel: ((message: InboundMessage) => void) | undefined = undefined;
  /** When the caller's cancel arrived, if it has. */
  cancelledAt: number | undefined = undefined;
  /**
   * The timer that expires the message, or sheds it (refuses it under overload). It is set in turn
   * by the message's reassembly, by its queue, and by its handler's abort signal.
   */
  timer: Timer | undefined = undefined;
  /** The controller of the handler's abort signal. It is created only when it is needed. */
  controller: AbortController | undefined = undefined;
  /** The neighbours in the linked list that holds the message: a queue, or the running handlers. */
  previous: InboundMessage | undefined = undefined;
  next: InboundMessage | undefined = undefined;

  constructor(origin: Origin, envelope: Arrival) {
    this.origin = origin;
    this.id = envelope.id;
    this.flags = envelope.flags;
    this.extras = envelope.extras;
    this.size = envelope.size;
    this.permitBytes = envelope.size + MESSAGE_OVERHEAD_BYTES;
    if (envelope.extras !== undefined) {
      this.permitBytes = Math.min(
        this.permitBytes + overheadOf(envelope.extras),
        origin.maxPermits,
      );
    }
  }

  get from(): Endpoint {
    return this.origin.peer.address;
  }

  /**
   * The id of the sender's process, which changes when the sender restarts. It is undefined if the
   * sender's handshake gave no such id, as Cassandra's does not.
   */
  get incarnation(): string | undefined {
    return this.origin.incarnation;
  }

  /** Whether the message is a reply which reports that `answeredRequest` has failed. */
  get isFailure(): boolean {
    return this.answeredRequest !== undefined && this.verb?.id === Verb.FAILURE_RSP;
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

  /**
   * The budget that the message takes permits from. Replies have a budget of their own, so that
   * waiting requests cannot block them.
   */
  get permits(): ConnectionPermits {
    return this.answeredRequest === undefined ? this.origin.permits : this.origin.peer.replyPermits;
  }

  /** Takes the message's permits if the budget has room, and returns whether it did. */
  tryAcquire(): boolean {
    const { permits } = this;
    assertInvariant(this.heldPermits === undefined, "a message takes permits once, before it ends");
    if (!permits.tryAcquire(this.permitBytes)) return false;
    this.heldPermits = permits;
    return true;
  }

  /**
   * Whether the message is a nested request: one that a handler on the sending node made with the
   * `parent` option, and is presumably waiting for.
   */
  get nested(): boolean {
    return (this.flags & NESTED_FLAG) !== 0;
  }

  /** Whether the message must not start after a later message of the same sender and verb. */
  get ordered(): boolean {
    return (this.flags & ORDERED_FLAG) !== 0 && this.origin.returnAddress !== undefined;
  }

  /**
   * Whether the message may be shed (ended without running) under overload. That requires the
   * `shedding` option, and a request whose caller waits for a reply or a failure. Other messages
   * wait until they expire.
   */
  get sheddable(): boolean {
    return this.origin.shedding && this.registration?.verb.reply !== undefined &&
      (this.flags & MessageFlag.CALL_BACK_ON_FAILURE) !== 0;
  }

  /** Whether the message may be shed, and its caller also understands an `OVERLOADED` refusal. */
  get refusable(): boolean {
    return this.sheddable && this.origin.understandsShedding(this.extras?.respondTo);
  }

  /** How much of the message's timeout has been used up at the time `now`. */
  ageMs(now: number): number {
    return now - this.deadline + this.timeoutMs;
  }

  /**
   * Sets what happens if the caller aborts the message, replacing any earlier callback. This does
   * nothing unless the message is a request from a peer that can send cancels.
   */
  whenCancelled(onCancel: (message: InboundMessage) => void): void {
    if (
      this.origin.returnAddress === undefined || this.answeredRequest !== undefined || this.ended
    ) return;
    if ((this.flags & MessageFlag.CALL_BACK_ON_FAILURE) === 0) return;
    if (this.onCancel === undefined) this.origin.peer.cancellable.set(this.id, this);
    this.onCancel = onCancel;
  }

  /** Applies the caller's cancel. A repeated cancel is ignored. */
  cancel(now: number): void {
    if (this.cancelled) return;
    this.cancelledAt = now;
    this.origin.peer.unmatchedCancels--;
    this.onCancel!(this);
  }

  /** Builds the public `Message` that the application's handlers, filters and callbacks see. */
  toMessage(): Message {
    const { id, payload, from, deadline: expiresAt, origin } = this;
    const flags = this.flags & ~(NESTED_FLAG | ORDERED_FLAG);
    const requestOrigin = { verbId: this.verbId, from, returnAddress: origin.returnAddress };
    const { headers, ...params } = this.extras ?? {};
    const envelope = { id, flags, params, headers, from, expiresAt, localAddress: origin.alias };
    return createMessage({ verb: this.verb!, payload, ...envelope, requestOrigin });
  }

  /** Aborts the handler's signal. A handler that first reads its signal later finds it aborted. */
  abort(reason: RequestFailureReason, message: string): void {
    (this.controller ??= new AbortController()).abort(new RequestFailure(reason, message));
  }
}
