import { RequestFailureReason } from "../base/errors.ts";
import { List } from "../base/list.ts";
import { messageOf } from "../base/text.ts";
import {
  decodeWhole,
  disposable,
  type PooledBytes,
  pooledBytes,
  SchemaError,
  takesPooled,
} from "../codec/codecs.ts";
import { ByteReader } from "../codec/data_input.ts";
import { Slab } from "../codec/slab.ts";
import { readFailure, reportOf } from "../message/failure.ts";
import { isThenable, noReply } from "../message/handler.ts";
import type { DropReason } from "../node/counters.ts";
import { runChain } from "../node/interceptors.ts";
import type { Uses } from "../node/parts.ts";
import { failure, type PendingRequest } from "../node/pending.ts";
import { NO_FAILURE } from "../wire/envelope.ts";
import { type Arrival, Context, Delivery, NotRun, type Origin } from "./delivery.ts";
import type { Responder } from "./responder.ts";
import { Stage } from "./stage.ts";

type Needs = Uses<
  "settings" | "clock" | "scope" | "timers" | "requests" | "hooks" | "events" | "totals" | "pool"
>;

const { CLOSED, SERIALIZATION, TIMEOUT } = RequestFailureReason;

/** A message that waits keeps its whole slab alive, which no permit pays for. So only this many may. */
const MAX_SLAB_USERS = 320;

/** Takes messages that have arrived to their handlers and callbacks, and ends each exactly once. */
export class Dispatcher {
  readonly stages: Map<string, Stage<Delivery>> = new Map();
  /** Called at the end of `close`. */
  readonly onClose: Set<() => Promise<void>> = new Set();
  readonly slab: Slab = new Slab();
  /** How many deliveries have begun and not ended. */
  active = 0;
  readonly #parts: Needs;
  readonly #responder: Responder;
  /** The deliveries whose handlers have returned a promise. */
  readonly #running = new List<Delivery>();

  #closed = false;

  constructor(parts: Needs, responder: Responder) {
    this.#parts = parts;
    this.#responder = responder;
    for (const [name, limit] of parts.settings.stages) this.addStage(name, limit);
  }

  addStage(name: string, limit: number): Stage<Delivery> {
    const stage = new Stage<Delivery>(name, limit, (delivery) => {
      this.#parts.timers.cancel(delivery.timer);
      this.#run(delivery, this.#parts.clock.now());
    });
    this.stages.set(name, stage);
    return stage;
  }

  /** Counts a message as received. It must then end in `drop`, `deliver` or `deliverLarge`. */
  begin(delivery: Delivery): void {
    this.slab.sharing = ++this.active < MAX_SLAB_USERS;
    delivery.origin.peer.received.add(delivery.size);
  }

  /** Delivers a small message, whose payload is what is left of `input`. */
  deliver(delivery: Delivery, input: ByteReader, now: number): void {
    if (this.#decode(delivery, input)) this.#schedule(delivery, now);
  }

  /** Receives, decodes and ends a plain reply in one step, which saves making a delivery for it. */
  deliverPlainReply(
    request: PendingRequest,
    envelope: Arrival,
    origin: Origin,
    input: ByteReader,
  ): void {
    let payload: unknown;
    try {
      payload = decodeWhole(request.verb.reply!.codec, input);
    } catch (error) {
      const delivery = new Delivery(origin, envelope);
      delivery.request = request;
      delivery.verb = request.verb.reply;
      this.begin(delivery);
      return this.#dropUndecodable(delivery, error);
    }
    origin.peer.received.add(envelope.size);
    this.#countCompleted(origin, envelope.size);
    this.#parts.requests.resolve(request, payload);
  }

  /** Makes the buffer for a large message's payload, which the caller must fill. */
  allocate(delivery: Delivery, size: number): Uint8Array {
    const { pool } = this.#parts;
    delivery.pooled = takesPooled(delivery.verb!.codec);
    return delivery.encoded = delivery.pooled ? pool.take(size) : pool.fresh(size);
  }

  /** Delivers a large message, whose buffer is full. */
  deliverLarge(delivery: Delivery, now: number): void {
    this.#schedule(delivery, now);
  }

  /** Ends a message that will not run, and tells whoever waits for it. */
  drop(delivery: Delivery, reason: DropReason, detail: string = "", cause?: unknown): void {
    if (!this.#end(delivery)) return;
    delivery.origin.peer.outcomes.drop(reason, delivery.size);
    this.#parts.totals.drop("inbound", delivery.verb?.name ?? "UNKNOWN", reason);
    if (reason === TIMEOUT || reason === "FILTERED" || reason === "ABORTED") return;
    const { request, verb } = delivery;
    const why = reason as RequestFailureReason;
    if (request) this.#parts.requests.fail(request, why, `its reply was lost: ${detail}`, cause);
    else if (!verb?.isResponse) {
      this.#responder.fail(delivery, { reason: why, description: detail, mayHaveRun: false });
    }
  }

  /** Ends a message that was handled. */
  complete(delivery: Delivery): void {
    if (this.#end(delivery)) this.#countCompleted(delivery.origin, delivery.size);
  }

  /** Drops what waits in stages, and lets go of handlers that are still running. It resolves once their threads have ended. */
  close(): Promise<unknown> {
    this.#closed = true;
    for (const stage of this.stages.values()) {
      for (let delivery; (delivery = stage.first) !== undefined;) {
        stage.withdraw(delivery);
        this.drop(delivery, CLOSED, "the node is shutting down");
      }
    }
    for (let delivery; (delivery = this.#running.first) !== undefined;) {
      this.#running.remove(delivery);
      this.#responder.fail(delivery, {
        reason: CLOSED,
        description: "the node shut down while the handler was running",
      });
      this.#finish(delivery);
      delivery.abort(CLOSED, "The service is shut down");
    }
    return Promise.all(Array.from(this.onClose, (listener) => listener()));
  }

  #countCompleted(origin: Origin, size: number): void {
    origin.peer.outcomes.completed.add(size);
    this.#parts.totals.processed++;
  }

  #end(delivery: Delivery): boolean {
    if (delivery.ended) return false;
    delivery.ended = true;
    this.slab.sharing = --this.active < MAX_SLAB_USERS;
    this.#parts.timers.cancel(delivery.timer);
    if (delivery.holdsPermits) delivery.permits.release(delivery.charge);
    if (delivery.encoded !== undefined && delivery.pooled) this.#parts.pool.give(delivery.encoded);
    delivery.encoded = undefined;
    // A handler that outlives the shutdown, or its interceptor, keeps its payload.
    if (delivery.registration?.verb.codec === pooledBytes && !this.#closed && !delivery.handlers) {
      (delivery.payload as PooledBytes | undefined)?.[Symbol.dispose]();
    }
    const { cancellable } = delivery.origin.peer;
    if (delivery.onCancel !== undefined && cancellable.get(delivery.id) === delivery) {
      cancellable.delete(delivery.id);
    }
    return true;
  }

  #decode(delivery: Delivery, input: ByteReader): boolean {
    if (delivery.failureCode !== NO_FAILURE) return true;
    try {
      delivery.payload = decodeWhole(delivery.verb!.codec, input);
      return true;
    } catch (error) {
      this.#dropUndecodable(delivery, error);
      return false;
    }
  }

  #decodeLarge(delivery: Delivery): boolean {
    const { pool } = this.#parts;
    const encoded = delivery.encoded!;
    delivery.encoded = undefined;
    if (delivery.verb!.codec === pooledBytes) {
      delivery.payload = disposable(encoded, this.#giveBack);
      return true;
    }
    // Any other payload in a pooled buffer is copied out of it.
    const slab = delivery.pooled ? this.slab : undefined;
    const decoded = this.#decode(delivery, new ByteReader(encoded, delivery.origin.version, slab));
    if (delivery.pooled) pool.give(encoded);
    return decoded;
  }

  readonly #giveBack = (bytes: Uint8Array): void => this.#parts.pool.give(bytes);

  #dropUndecodable(delivery: Delivery, error: unknown): void {
    const verb = delivery.verb!;
    this.#parts.events.report("codec", error, delivery.from, verb.name);
    // What a codec throws stays on this node, like any other exception. A schema's verdict does not.
    const detail = verb.isResponse || error instanceof SchemaError
      ? messageOf(error)
      : "the peer could not decode the payload; see its handlerError event";
    this.drop(delivery, SERIALIZATION, detail, error);
  }

  #schedule(delivery: Delivery, now: number): void {
    const stage = delivery.registration?.stage;
    if (stage === undefined || stage.tryEnter()) return this.#run(delivery, now);
    const { timers } = this.#parts;
    stage.wait(delivery);
    delivery.timer = timers.at(delivery.deadline, () => this.#withdraw(delivery));
    delivery.whenCancelled(this.#withdraw);
  }

  readonly #withdraw = (delivery: Delivery): void => {
    delivery.registration!.stage!.withdraw(delivery);
    this.drop(delivery, delivery.cancelled ? "ABORTED" : TIMEOUT);
  };

  #run(delivery: Delivery, now: number): void {
    if (!this.#prepare(delivery, now)) delivery.registration?.stage?.leave();
    else if (delivery.request === undefined) this.#handle(delivery, now);
    else this.#settle(delivery, now);
  }

  /** The last checks before a message runs. Returns false if they dropped it. */
  #prepare(delivery: Delivery, now: number): boolean {
    const { events, hooks: { inboundSink } } = this.#parts;
    // A reply is in time for as long as its request is pending.
    if (delivery.request === undefined && (delivery.deadline <= now || this.#closed)) {
      this.drop(delivery, this.#closed ? CLOSED : TIMEOUT, "the node is shutting down");
      return false;
    }
    if (delivery.encoded !== undefined && !this.#decodeLarge(delivery)) return false;
    if (inboundSink.size === 0 || delivery.request?.kind === "probe") return true;
    if (inboundSink.allows(delivery.toMessage(), delivery.from, events)) return true;
    this.drop(delivery, "FILTERED");
    return false;
  }

  #settle(delivery: Delivery, now: number): void {
    const { requests, events, hooks: { latencySubscribers } } = this.#parts;
    const request = delivery.request!;
    this.complete(delivery);
    if (latencySubscribers.size > 0 && request.kind !== "probe") {
      for (const subscriber of latencySubscribers.items) {
        events.guard("listener", () => subscriber(request.entry.peer, now - request.sentAt));
      }
    }
    if (delivery.failureCode === NO_FAILURE) {
      const reply = request.kind === "payload" ? delivery.payload : delivery.toMessage();
      return requests.resolve(request, reply);
    }
    const { reason, description, ...options } = readFailure(
      delivery.failureCode,
      delivery.extras?.headers,
    );
    request.turnedAway = !options.mayHaveRun;
    requests.reject(request, failure(request, reason, description, { ...options, remote: true }));
  }

  #handle(delivery: Delivery, now: number): void {
    const parts = this.#parts;
    const { handler, handOff } = delivery.registration!;
    const context = new Context(parts, delivery);
    let result: unknown;
    try {
      result =
        parts.hooks.interceptors.handle.length === 0 && delivery.extras?.forwardTo === undefined &&
          handOff === undefined
          ? parts.scope.run(handler, delivery.payload, context)
          : parts.scope.run(() => this.#intercept(delivery, context));
      if (isThenable(result)) {
        return this.#await(delivery, Promise.resolve(result));
      }
    } catch (error) {
      return this.#onThrow(delivery, error);
    }
    this.#onResult(delivery, result, now);
  }

  /** A message is forwarded only once every interceptor has let it through. */
  #intercept(delivery: Delivery, context: Context): unknown {
    const { handle } = this.#parts.hooks.interceptors;
    const { verb, handler, handOff } = delivery.registration!;
    const { payload, from: peer } = delivery;
    let forwards = delivery.extras?.forwardTo !== undefined;
    const last = (): unknown => {
      // An interceptor may have waited.
      if (delivery.ended || delivery.cancelled) {
        throw new NotRun("ABORTED", "the request has ended");
      }
      if (context.timeLeftMs === 0) throw new NotRun(TIMEOUT, "the message has expired");
      const forward = forwards ? () => this.#responder.forward(delivery) : undefined;
      forwards = false;
      if (handOff !== undefined) return handOff(delivery, context, forward);
      forward?.();
      const result = handler(payload, context);
      if (verb.codec !== pooledBytes || !isThenable(result)) return result;
      delivery.handlers++;
      return Promise.resolve(result).finally(() => delivery.handlers--);
    };
    return handle.length === 0 ? last() : runChain(handle, { verb, peer, payload, context }, last);
  }

  #await(delivery: Delivery, result: Promise<unknown>): void {
    this.#running.push(delivery);
    delivery.whenCancelled(abortHandler);
    // After a shutdown the delivery has ended, and its handler's outcome goes nowhere.
    const resume = (): boolean => {
      if (!delivery.ended) this.#running.remove(delivery);
      return !delivery.ended;
    };
    result.then(
      (value) => resume() && this.#onResult(delivery, value, this.#parts.clock.now()),
      (error) => resume() && this.#onThrow(delivery, error),
    );
  }

  #onResult(delivery: Delivery, value: unknown, now: number): void {
    if (value !== noReply && !delivery.cancelled) this.#responder.reply(delivery, value, now);
    this.#finish(delivery);
  }

  #onThrow(delivery: Delivery, error: unknown): void {
    if (error instanceof NotRun) {
      if (error.reason === SERIALIZATION) this.#dropUndecodable(delivery, error.cause);
      else this.drop(delivery, error.reason, error.message);
      return delivery.registration!.stage?.leave();
    }
    // Giving up is what a cancelled handler is meant to do.
    if (!delivery.cancelled || !isAbortOf(delivery.controller!.signal, error)) {
      this.#parts.events.report("handler", error, delivery.from, delivery.verb!.name);
    }
    if (!delivery.cancelled) this.#responder.fail(delivery, reportOf(error));
    this.#finish(delivery);
  }

  #finish(delivery: Delivery): void {
    this.complete(delivery);
    delivery.registration!.stage?.leave();
  }
}

function abortHandler(delivery: Delivery): void {
  delivery.abort(CLOSED, "The caller has aborted the request");
}

function isAbortOf({ reason }: AbortSignal, error: unknown): boolean {
  return error === reason || error instanceof Error && error.cause === reason;
}
