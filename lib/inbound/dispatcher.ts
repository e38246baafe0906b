import { assertInvariant, assertionsEnabled } from "../base/assert.ts";
import { RequestFailureReason } from "../base/errors.ts";
import type { ConnectionPermits } from "../base/permits.ts";
import { messageOf } from "../base/text.ts";
import { decodeWhole, isPooled, type PooledBytes, SchemaError } from "../codec/codecs.ts";
import type { ByteReader } from "../codec/data_input.ts";
import { failureCode, readFailure, SHED, withSource } from "../message/failure.ts";
import type { DropReason } from "../node/counters.ts";
import type { StageOptions } from "../node/options.ts";
import type { Parts } from "../node/parts.ts";
import { failure, type PendingRequest } from "../node/pending.ts";
import { DeferredWork } from "./thread/deferred_work.ts";
import { HandlerRunner, type MessageEnder } from "./handler_runner.ts";
import { HeapShare } from "./limits/heap_share.ts";
import { type Arrival, InboundMessage } from "./inbound_message.ts";
import { isPayloadInUse } from "./intercept.ts";
import { PayloadDecoder } from "./payload_decoder.ts";
import type { Origin } from "./origin.ts";
import type { Responder } from "./responder.ts";
import { Stage, type StageHost } from "./stages/stage.ts";
import { ThreadScheduler } from "./thread/thread_scheduler.ts";

const { CLOSED, OVERLOADED, SERIALIZATION, TIMEOUT } = RequestFailureReason;

const ENDS_ONCE = "a received message ends exactly once";

/** Takes messages that have arrived to their handlers and callbacks, and ends each exactly once. */
export class Dispatcher implements StageHost, MessageEnder {
  /** The stages that have a name and a limit. */
  readonly stages: Map<string, Stage> = new Map();
  /** The stage of all other verbs. */
  readonly defaultStage: Stage;
  /** The stages in which messages wait for a verb's limit. */
  readonly limitedStages: Set<Stage> = new Set();
  readonly turns: ThreadScheduler;
  readonly deferred: DeferredWork;
  readonly heap: HeapShare = new HeapShare();
  readonly payloads: PayloadDecoder;
  /** Called at the end of `close`. */
  readonly onClose: Set<() => Promise<void>> = new Set();
  /** How many messages have begun and not ended. */
  active = 0;
  readonly #parts: Parts;
  readonly #responder: Responder;
  readonly #handlers: HandlerRunner;
  #closed = false;

  constructor(parts: Parts, responder: Responder) {
    this.#parts = parts;
    this.#responder = responder;
    this.turns = new ThreadScheduler(parts.clock);
    this.deferred = new DeferredWork(parts.clock, (now) => this.turns.grant(now));
    this.#handlers = new HandlerRunner(parts, this, responder, this.deferred);
    this.payloads = new PayloadDecoder(parts.pool);
    this.defaultStage = new Stage(parts, this, "", { concurrency: Infinity });
    for (const [name, options] of parts.settings.stages) {
      const limited = options.concurrency < Infinity || options.maxWaitMs !== undefined;
      if (limited) this.addStage(name, options);
    }
  }

  addStage(name: string, options: StageOptions): Stage {
    const stage = new Stage(this.#parts, this, name, options);
    this.stages.set(name, stage);
    return stage;
  }

  /** Counts a message as received. It must then end in `drop`, `deliver` or `deliverLarge`. */
  begin(message: InboundMessage): void {
    this.payloads.onActive(++this.active);
    this.heap.objectBytes += message.charge - message.size;
    message.origin.peer.received.add(message.size);
  }

  /** Delivers a small message, whose payload is what is left of `input`. */
  deliver(message: InboundMessage, input: ByteReader, now: number): void {
    const stage = message.registration?.stage;
    if (stage === undefined || stage.tryEnter(message, now)) this.run(message, now, input);
    else {
      this.payloads.keep(message, input);
      stage.wait(message, now);
    }
  }

  /** Receives, decodes and ends a plain reply in one step, which saves making a message for it. */
  deliverPlainReply(
    request: PendingRequest,
    envelope: Arrival,
    origin: Origin,
    input: ByteReader,
    now: number,
  ): void {
    let payload: unknown;
    try {
      payload = decodeWhole(request.verb.reply!.codec, input);
    } catch (error) {
      const message = new InboundMessage(origin, envelope);
      message.request = request;
      message.verb = request.verb.reply;
      this.begin(message);
      return this.dropUndecodable(message, error);
    }
    origin.peer.received.add(envelope.size);
    this.#countCompleted(origin, envelope.size);
    this.#parts.requests.resolve(request, payload, now);
  }

  /** Delivers a large message, whose buffer is full. */
  deliverLarge(message: InboundMessage, now: number): void {
    const stage = message.registration?.stage;
    if (stage === undefined || stage.tryEnter(message, now)) this.run(message, now);
    else stage.wait(message, now);
  }

  /** Ends a message that will not run, and tells whoever waits for it. */
  drop(message: InboundMessage, reason: DropReason, detail: string = "", cause?: unknown): void {
    if (!this.#endDropped(message, reason)) return;
    if (reason === TIMEOUT || reason === "FILTERED" || reason === "ABORTED") return;
    const { request, verb } = message;
    const why = reason as RequestFailureReason;
    if (request) this.#parts.requests.fail(request, why, `its reply was lost: ${detail}`, cause);
    else if (!verb?.isResponse) {
      const mayHaveRun = message.effects > 0;
      this.#responder.fail(message, { reason: why, description: detail, mayHaveRun });
    }
  }

  /** Ends a request in favour of other work, and tells a caller that knows what that means. */
  shed(message: InboundMessage): void {
    assertInvariant(!message.ended, ENDS_ONCE);
    if (!this.#endDropped(message, OVERLOADED)) return;
    message.registration!.stage.shedCount++;
    if (message.refusable) this.#responder.fail(message, SHED);
  }

  /** Ends a message that was handled. */
  complete(message: InboundMessage): void {
    assertInvariant(!message.ended, ENDS_ONCE);
    if (this.#end(message)) this.#countCompleted(message.origin, message.size);
  }

  /** Drops what waits in stages, and lets go of handlers that are still running. It resolves once their threads have ended. */
  close(): Promise<unknown> {
    this.#closed = true;
    this.deferred.close();
    for (const stage of [this.defaultStage, ...this.stages.values()]) {
      for (const message of stage.clear()) this.drop(message, CLOSED, "the node is shutting down");
    }
    this.#handlers.close();
    return Promise.all(Array.from(this.onClose, (listener) => listener()));
  }

  #countCompleted(origin: Origin, size: number): void {
    origin.peer.outcomes.completed.add(size);
    this.#parts.totals.processed++;
  }

  #endDropped(message: InboundMessage, reason: DropReason): boolean {
    if (!this.#end(message)) return false;
    message.origin.peer.outcomes.drop(reason, message.size);
    this.#parts.totals.drop("inbound", message.verb?.name ?? "UNKNOWN", reason);
    message.registration?.stats.count(reason);
    if (reason === TIMEOUT && message.queue === undefined && message.concurrency === 0) {
      message.registration?.stage.onExpiredUnread(message);
    }
    return true;
  }

  #end(message: InboundMessage): boolean {
    const { heldPermits } = message;
    if (heldPermits === "released") return false;
    message.heldPermits = "released";
    this.payloads.onActive(--this.active);
    this.#parts.progress.notify();
    this.heap.objectBytes -= message.charge - message.size;
    this.#parts.timers.cancel(message.timer);
    if (assertionsEnabled()) this.#checkEnd(message, heldPermits);
    heldPermits?.release(message.charge);
    this.payloads.discard(message);
    // A handler that outlives the shutdown, or its interceptor, keeps its payload.
    if (isPooled(message.registration?.verb.codec) && !this.#closed && !isPayloadInUse(message)) {
      (message.payload as PooledBytes | undefined)?.[Symbol.dispose]();
    }
    const { cancellable } = message.origin.peer;
    if (message.onCancel !== undefined && cancellable.get(message.id) === message) {
      cancellable.delete(message.id);
    }
    return true;
  }

  #checkEnd(message: InboundMessage, permits: ConnectionPermits | undefined): void {
    const { active, heap: { objectBytes } } = this;
    assertInvariant(
      active > 0 ? objectBytes >= 0 : active === 0 && objectBytes === 0,
      "each message that ends has begun, and gives back what was counted for it",
    );
    assertInvariant(
      permits === undefined || permits.usingBytes >= message.charge,
      "a connection's inbound permits in use are never negative",
    );
    assertInvariant(
      message.previous === undefined && message.next === undefined,
      "a message leaves its queue, or the list of running handlers, before it ends",
    );
  }

  #decode(message: InboundMessage, input: ByteReader | undefined): boolean {
    if (message.isFailure) return true;
    try {
      message.payload = input === undefined
        ? this.payloads.decode(message)
        : decodeWhole(message.verb!.codec, input);
      return true;
    } catch (error) {
      this.dropUndecodable(message, error);
      return false;
    }
  }

  dropUndecodable(message: InboundMessage, error: unknown): void {
    const verb = message.verb!;
    this.#parts.events.report("codec", error, message.from, verb.name);
    // What a codec throws stays on this node, like any other exception. A schema's verdict does not.
    const detail = verb.isResponse || error instanceof SchemaError
      ? messageOf(error)
      : "the peer could not decode the payload; see its handlerError event";
    this.drop(message, SERIALIZATION, detail, error);
  }

  /**
   * Runs a message, which has its place in its stage. That ends in one call of the stage's `leave`.
   * The payload is what is left of `input`, or else the message's `encoded`.
   *
   * Returns the thread time that the handler is expected to need after it has returned.
   */
  run(message: InboundMessage, now: number, input?: ByteReader): number {
    assertInvariant(!message.ended, "a message that has ended does not run");
    if (!this.#prepare(message, now, input)) message.registration?.stage.leave(message);
    else if (message.request === undefined) return this.#handlers.run(message, now);
    else this.#settle(message, now);
    return 0;
  }

  /** Decodes a message, and makes the last checks before it runs. Returns false if it was dropped. */
  #prepare(message: InboundMessage, now: number, input: ByteReader | undefined): boolean {
    const { events, hooks: { inboundSink } } = this.#parts;
    // A reply is in time for as long as its request is pending.
    if (message.request === undefined && (message.deadline <= now || this.#closed)) {
      this.drop(message, this.#closed ? CLOSED : TIMEOUT, "the node is shutting down");
      return false;
    }
    if (message.ordered && !message.origin.peer.sequences.tryStart(message, now)) {
      this.drop(message, CLOSED, "its connection was replaced, and a later message has run");
      return false;
    }
    if (!this.#decode(message, input)) return false;
    if (inboundSink.size === 0 || message.request?.kind === "probe") return true;
    if (inboundSink.allows(message.toMessage(), message.from, events)) return true;
    this.drop(message, "FILTERED");
    return false;
  }

  #settle(message: InboundMessage, now: number): void {
    const { requests, events, hooks: { latencySubscribers } } = this.#parts;
    const request = message.request!;
    this.complete(message);
    if (latencySubscribers.size > 0 && request.kind !== "probe") {
      for (const subscriber of latencySubscribers.items) {
        events.guard("listener", () => subscriber(request.entry.peer, now - request.sentAt));
      }
    }
    if (!message.isFailure) {
      const reply = request.kind === "payload" ? message.payload : message.toMessage();
      return requests.resolve(request, reply, now);
    }
    const { reason, description, source, ...options } = readFailure(
      failureCode(message.payload as RequestFailureReason),
      message.extras?.headers,
    );
    request.turnedAway = !options.mayHaveRun;
    const error = failure(request, reason, description, { ...options, remote: true });
    requests.reject(request, withSource(error, source), reason);
  }
}
