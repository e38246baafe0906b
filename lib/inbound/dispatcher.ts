import { isAbortOf, isDeclined, isForwarded, RequestFailureReason } from "../base/errors.ts";
import { List } from "../base/list.ts";
import { messageOf } from "../base/text.ts";
import { decodeWhole, isPooled, type PooledBytes, SchemaError } from "../codec/codecs.ts";
import type { ByteReader } from "../codec/data_input.ts";
import { failureCode, readFailure, reportOf, SHED, withSource } from "../message/failure.ts";
import { isThenable, noReply } from "../message/handler.ts";
import type { DropReason } from "../node/counters.ts";
import type { VerbOutcome } from "../node/metrics.ts";
import type { StageOptions } from "../node/options.ts";
import type { Parts } from "../node/parts.ts";
import { failure, type PendingRequest } from "../node/pending.ts";
import { DeferredWork } from "./deferred_work.ts";
import { HeapShare } from "./heap_share.ts";
import { type Arrival, InboundContext, InboundMessage, NotRun } from "./inbound_message.ts";
import { intercept, isPayloadInUse } from "./intercept.ts";
import { PayloadDecoder } from "./payload_decoder.ts";
import type { Origin } from "./origin.ts";
import type { Responder } from "./responder.ts";
import { Stage } from "./stage.ts";
import { ThreadScheduler } from "./thread_scheduler.ts";

const { CLOSED, OVERLOADED, SERIALIZATION, TIMEOUT } = RequestFailureReason;

/** Whether a handler has ended within its call, or by way of a promise. */
type End = "immediate" | "awaited";

/** Takes messages that have arrived to their handlers and callbacks, and ends each exactly once. */
export class Dispatcher {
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
  /** The messages whose handlers have returned a promise. */
  readonly #running = new List<InboundMessage>();
  #closed = false;

  constructor(parts: Parts, responder: Responder) {
    this.#parts = parts;
    this.#responder = responder;
    this.turns = new ThreadScheduler(parts.clock);
    this.deferred = new DeferredWork(parts.clock, (now) => this.turns.grant(now));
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
      return this.#dropUndecodable(message, error);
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
    if (!this.#endDropped(message, OVERLOADED)) return;
    message.registration!.stage.shedCount++;
    if (message.refusable) this.#responder.fail(message, SHED);
  }

  /** Ends a message that was handled. */
  complete(message: InboundMessage): void {
    if (this.#end(message)) this.#countCompleted(message.origin, message.size);
  }

  /** Drops what waits in stages, and lets go of handlers that are still running. It resolves once their threads have ended. */
  close(): Promise<unknown> {
    this.#closed = true;
    this.deferred.close();
    for (const stage of [this.defaultStage, ...this.stages.values()]) {
      for (const message of stage.clear()) this.drop(message, CLOSED, "the node is shutting down");
    }
    for (let message; (message = this.#running.first) !== undefined;) {
      this.#running.remove(message);
      this.#responder.fail(message, {
        reason: CLOSED,
        description: "the node shut down while the handler was running",
      });
      this.complete(message);
      message.registration!.stats.count(CLOSED);
      message.registration!.stage.leave(message);
      message.abort(CLOSED, "The service is shut down");
    }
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

  #decode(message: InboundMessage, input: ByteReader | undefined): boolean {
    if (message.isFailure) return true;
    try {
      message.payload = input === undefined
        ? this.payloads.decode(message)
        : decodeWhole(message.verb!.codec, input);
      return true;
    } catch (error) {
      this.#dropUndecodable(message, error);
      return false;
    }
  }

  #dropUndecodable(message: InboundMessage, error: unknown): void {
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
    if (!this.#prepare(message, now, input)) message.registration?.stage.leave(message);
    else if (message.request === undefined) return this.#handle(message, now);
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

  #handle(message: InboundMessage, now: number): number {
    const parts = this.#parts;
    const { handler, handOff } = message.registration!;
    const context = new InboundContext(parts, message);
    let result: unknown;
    this.deferred.onStart(now);
    try {
      result =
        parts.hooks.interceptors.handle.length === 0 && message.extras?.forwardTo === undefined &&
          handOff === undefined
          ? parts.scope.run(handler, message.payload, context)
          : parts.scope.run(() => intercept(parts, this.#responder, message, context));
      if (isThenable(result)) {
        return this.#await(message, Promise.resolve(result), now);
      }
    } catch (error) {
      this.#onThrow(message, error, "immediate");
      return 0;
    }
    this.#onResult(message, result, "immediate");
    return 0;
  }

  #await(message: InboundMessage, result: Promise<unknown>, now: number): number {
    this.#running.push(message);
    message.whenCancelled(abortHandler);
    result.then(
      (value) => this.#resume(message) && this.#onResult(message, value, "awaited"),
      (error) => this.#resume(message) && this.#onThrow(message, error, "awaited"),
    );
    return this.deferred.onAwait(message.registration!.deferredCost, message.ageMs(now), now);
  }

  /** Returns false after a shutdown, when the message has ended and its handler's outcome goes nowhere. */
  #resume(message: InboundMessage): boolean {
    if (message.ended) return false;
    this.#running.remove(message);
    return true;
  }

  #onResult(message: InboundMessage, value: unknown, end: End): void {
    const now = this.#parts.timers.sample();
    const replies = value !== noReply && !message.cancelled;
    const failure = replies ? this.#responder.reply(message, value, now) : undefined;
    const late = now >= message.deadline && message.verb!.reply !== undefined;
    const outcome = failure ?? (message.cancelled ? "ABORTED" : late ? TIMEOUT : "OK");
    this.#finish(message, outcome, end, now);
  }

  #onThrow(message: InboundMessage, error: unknown, end: End): void {
    if (error instanceof NotRun) {
      if (error.reason === SERIALIZATION) this.#dropUndecodable(message, error.cause);
      else this.drop(message, error.reason, error.message);
      return message.registration!.stage.leave(message);
    }
    const { clock, events, totals } = this.#parts;
    const outcome = outcomeOf(message, error);
    if (outcome === "DECLINED") totals.declined++;
    // A cancelled handler is meant to give up, and a forwarded failure is another node's.
    else if (outcome !== "ABORTED" && !isForwarded(error)) {
      events.report("handler", error, message.from, message.verb!.name);
    }
    const mayHaveRun = message.effects > 0 || !isDeclined(error, message.controller?.signal);
    if (!message.cancelled) this.#responder.fail(message, { ...reportOf(error), mayHaveRun });
    this.#finish(message, outcome, end, clock.now());
  }

  /** Ends a message whose handler has ended, and learns from the run. */
  #finish(message: InboundMessage, outcome: VerbOutcome, end: End, now: number): void {
    const { stage, limit, runTime, deferredCost, stats } = message.registration!;
    const runMs = now - message.startedAt;
    this.complete(message);
    stats.count(outcome);
    stats.time(runMs);
    runTime.observe(runMs, message.timeoutMs, now);
    message.queue?.onEnd(message, now);
    if (end === "awaited") {
      this.deferred.onEnd(deferredCost, runMs, now);
      limit.onEnd(message, now);
    } else {
      this.deferred.onImmediateEnd(now);
      limit.onImmediateEnd(now);
    }
    stage.leave(message);
  }
}

/** How a message ends whose handler has thrown `error`. */
function outcomeOf(message: InboundMessage, error: unknown): VerbOutcome {
  if (isDeclined(error)) return "DECLINED";
  if (!isAbortOf(message.controller?.signal, error)) return "ERROR";
  return message.cancelled ? "ABORTED" : TIMEOUT;
}

function abortHandler(message: InboundMessage): void {
  message.abort(CLOSED, "The caller has aborted the request");
}
