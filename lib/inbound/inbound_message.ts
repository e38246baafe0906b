import { brand } from "../base/brand.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import type { Linked } from "../base/list.ts";
import { type ConnectionPermits, MESSAGE_OVERHEAD_BYTES } from "../base/permits.ts";
import type { Timer } from "../base/timers.ts";
import type { HandlerContext } from "../message/handler.ts";
import {
  createMessage,
  headerText,
  type Message,
  MessageFlag,
  type MessageId,
  NESTED_FLAG,
  ORDERED_FLAG,
} from "../message/message.ts";
import type { Extras } from "../message/params.ts";
import type { VerbDefinition } from "../message/verb.ts";
import { Verb } from "../message/verb_ids.ts";
import type { DropReason } from "../node/counters.ts";
import type { Uses } from "../node/parts.ts";
import type { PendingRequest } from "../node/pending.ts";
import type { CallStats } from "../node/verb_stats.ts";
import type { PeerCertificate } from "../transport/transport.ts";
import { Envelope } from "../wire/envelope.ts";
import type { DeferredCost } from "./deferred_work.ts";
import type { Ticket } from "./flow.ts";
import type { Cancellable } from "./inbound_peer.ts";
import type { Origin } from "./origin.ts";
import type { RunTime } from "./run_time.ts";
import type { Stage } from "./stage.ts";
import type { VerbLimit } from "./verb_limit.ts";
import type { WaitQueue } from "./wait_queue.ts";

type Needs = Uses<"clock" | "timers">;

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

/** What a `HandOff` rejects with for a message whose handler never ran. */
export class NotRun extends Error {
  static {
    brand(this, "NotRun");
  }

  readonly reason: DropReason;

  /** With `SERIALIZATION`, the cause is what the codec threw. */
  constructor(reason: DropReason, detail: string, cause?: unknown) {
    super(detail, { cause });
    this.reason = reason;
  }
}

/** A verb's handler. */
export interface Registration {
  readonly verb: VerbDefinition;
  readonly handler: (payload: unknown, context: HandlerContext) => unknown;
  readonly stage: Stage;
  readonly limit: VerbLimit;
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
  queue: WaitQueue | undefined = undefined;
  /** Set while it waits there. If it has waited for a place, it is set until its handler ends. */
  ticket: Ticket | undefined = undefined;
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

/** The view of a delivery that a handler gets. All that is costly is made only when it is read. */
export class InboundContext implements HandlerContext {
  readonly #parts: Needs;
  readonly #delivery: InboundMessage;
  #message: Message | undefined = undefined;

  constructor(parts: Needs, delivery: InboundMessage) {
    this.#parts = parts;
    this.#delivery = delivery;
  }

  get from(): Endpoint {
    return this.#delivery.from;
  }

  get certificate(): PeerCertificate | undefined {
    return this.#delivery.origin.certificate;
  }

  get message(): Message {
    return this.#message ??= this.#delivery.toMessage();
  }

  get timeLeftMs(): number {
    return Math.max(0, this.#delivery.deadline - this.#parts.clock.now());
  }

  get signal(): AbortSignal {
    const delivery = this.#delivery;
    if (delivery.controller === undefined) {
      delivery.controller = new AbortController();
      const expire = (): void =>
        delivery.abort(RequestFailureReason.TIMEOUT, "The message has expired");
      if (this.timeLeftMs === 0) expire();
      else if (!delivery.ended) delivery.timer = this.#parts.timers.at(delivery.deadline, expire);
    }
    return delivery.controller.signal;
  }

  /** A getter, so that the function also works when it is taken from the context. */
  get header(): (name: string) => string | undefined {
    const headers = this.#delivery.extras?.headers;
    return (name) => headerText(headers, name);
  }
}
