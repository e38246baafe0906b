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

/**
 * Takes each received message to its handler, by way of its stage (where it waits until the handler
 * may start), or takes a reply to the request that waits for it.
 *
 * Every message that is passed to `begin` ends here exactly once: in `complete` if it was handled,
 * in `shed` if it was refused under overload, and otherwise in `drop`. Ending a message gives back
 * its permits, which are its share of the memory budget, frees its buffers, and counts its outcome
 * in the metrics.
 */
export class Dispatcher implements StageHost, MessageEnder {
  /** The named stages, each of which has a concurrency limit or a `maxWaitMs`. */
  readonly stages: Map<string, Stage> = new Map();
  /** The stage of every verb that has no named stage. It has no concurrency limit. */
  readonly defaultStage: Stage;
  /**
   * The stages, named or default, in which a message is now waiting because its verb is at its
   * limit. They are all checked again whenever a handler ends. See `Stage.leave`.
   */
  readonly stagesWithBlockedVerbs: Set<Stage> = new Set();
  readonly scheduler: ThreadScheduler;
  readonly deferred: DeferredWork;
  readonly heap: HeapShare = new HeapShare();
  readonly payloads: PayloadDecoder;
  /**
   * The set of clean-up functions that worker pools and peer groups have added. `close` calls them
   * as its last step, and waits for their promises.
   */
  readonly closeHooks: Set<() => Promise<void>> = new Set();
  /** Calls the handlers, and tracks those that are still running. */
  readonly handlers: HandlerRunner;
  /** How many messages have begun and have not yet ended. */
  active = 0;
  readonly #parts: Parts;
  readonly #responder: Responder;
  #closed = false;

  constructor(parts: Parts, responder: Responder) {
    this.#parts = parts;
    this.#responder = responder;
    this.scheduler = new ThreadScheduler(parts.clock);
    this.deferred = new DeferredWork(parts.clock, (now) => this.scheduler.grant(now));
    this.handlers = new HandlerRunner(parts, this, responder, this.deferred);
    this.payloads = new PayloadDecoder(parts.pool);
    this.defaultStage = new Stage(parts, this, "", { concurrency: Infinity });
    for (const [name, options] of parts.settings.stages) {
      const limited = options.concurrency < Infinity || options.maxWaitMs !== undefined;
      if (limited) this.addStage(name, options);
    }
  }

  /** Creates a named stage. Verbs that are registered with this stage name afterwards use it. */
  addStage(name: string, options: StageOptions): Stage {
    const stage = new Stage(this.#parts, this, name, options);
    this.stages.set(name, stage);
    return stage;
  }

  /**
   * Counts a message as received. The caller must see to it that the message later reaches
   * `complete`, `drop` or `shed`.
   */
  begin(message: InboundMessage): void {
    this.payloads.setActiveCount(++this.active);
    this.heap.objectBytes += message.permitBytes - message.size;
    message.origin.peer.received.add(message.size);
  }

  /**
   * Runs or queues a small message (up to about 64 KiB), whose payload is the unread part of
   * `input`. The payload is copied only if the message has to wait.
   */
  deliver(message: InboundMessage, input: ByteReader, now: number): void {
    const stage = message.registration?.stage;
    if (stage === undefined || stage.tryEnter(message, now)) this.run(message, now, input);
    else {
      this.payloads.keep(message, input);
      stage.wait(message, now);
    }
  }

  /**
   * Decodes a reply and resolves its request in one step. This fast path saves creating an
   * `InboundMessage`. `Router.plainReplyTo` decides which replies may take it.
   */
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
      message.answeredRequest = request;
      message.verb = request.verb.reply;
      this.begin(message);
      return this.dropUndecodable(message, error);
    }
    origin.peer.received.add(envelope.size);
    this.#countCompleted(origin, envelope.size);
    this.#parts.requests.resolve(request, payload, now);
  }

  /** Runs or queues a large message, whose whole payload is already in `message.encoded`. */
  deliverLarge(message: InboundMessage, now: number): void {
    const stage = message.registration?.stage;
    if (stage === undefined || stage.tryEnter(message, now)) this.run(message, now);
    else stage.wait(message, now);
  }

  /**
   * Ends a message that has no result from its handler. Usually the handler never ran, and the
   * failure says that the request had no effect. It says that the request may have run in two
   * cases. The message may already have been forwarded to other nodes. Or an interceptor may have
   * called `next` twice, as a retry does: the first call ran the handler, and the second could not
   * run it.
   *
   * For a request, a failure is sent to the caller. For a reply, the local request that waits for
   * it fails. Nobody is notified of a message that has expired, was filtered out or was aborted.
   * Dropping a message that has already ended does nothing.
   */
  drop(message: InboundMessage, reason: DropReason, detail: string = "", cause?: unknown): void {
    if (!this.#endDropped(message, reason)) return;
    if (reason === TIMEOUT || reason === "FILTERED" || reason === "ABORTED") return;
    const { answeredRequest, verb } = message;
    const why = reason as RequestFailureReason;
    if (answeredRequest) {
      this.#parts.requests.fail(answeredRequest, why, `its reply was lost: ${detail}`, cause);
    } else if (!verb?.isResponse) {
      const mayHaveRun = message.sideEffectCount > 0;
      this.#responder.fail(message, { reason: why, description: detail, mayHaveRun });
    }
  }

  /**
   * Ends a request without running it, because the node is overloaded. The caller is sent an
   * `OVERLOADED` failure only if it announced in its handshake that it understands that failure.
   * Any other caller, such as Cassandra, is sent nothing, and its request times out.
   */
  shed(message: InboundMessage): void {
    assertInvariant(!message.ended, ENDS_ONCE);
    if (!this.#endDropped(message, OVERLOADED)) return;
    message.registration!.stage.shedCount++;
    if (message.refusable) this.#responder.fail(message, SHED);
  }

  /** Ends a message that was handled, whether its handler succeeded or failed. */
  complete(message: InboundMessage): void {
    assertInvariant(!message.ended, ENDS_ONCE);
    if (this.#end(message)) this.#countCompleted(message.origin, message.size);
  }

  /**
   * Drops the messages that wait in stages, and stops waiting for the handlers that are still
   * running. Resolves once the functions in `closeHooks` have finished, which includes ending
   * worker threads.
   */
  close(): Promise<unknown> {
    this.#closed = true;
    this.deferred.close();
    for (const stage of [this.defaultStage, ...this.stages.values()]) {
      for (const message of stage.clear()) this.drop(message, CLOSED, "the node is shutting down");
    }
    this.handlers.close();
    return Promise.all(Array.from(this.closeHooks, (listener) => listener()));
  }

  #countCompleted(origin: Origin, size: number): void {
    origin.peer.outcomes.completed.add(size);
    this.#parts.totals.processed++;
  }

  /** Ends a message and counts it as dropped. Returns false if the message had already ended. */
  #endDropped(message: InboundMessage, reason: DropReason): boolean {
    if (!this.#end(message)) return false;
    message.origin.peer.outcomes.drop(reason, message.size);
    this.#parts.totals.drop("inbound", message.verb?.name ?? "UNKNOWN", reason);
    message.registration?.stats.count(reason);
    // An expired message is a sign of overload, which its stage must know about. A stage's queue
    // notices when a message expires while waiting in it. But this message may have expired before
    // it reached any queue, for example in the socket, and then the stage is notified here.
    //
    // A message that started without being queued has no `queue` either. `message.concurrency`
    // tells the two apart: it is 0 until the message starts, and at least 1 afterwards.
    if (reason === TIMEOUT && message.queue === undefined && message.concurrency === 0) {
      message.registration?.stage.onExpiredBeforeQueue(message);
    }
    return true;
  }

  /** Releases all that a message holds. Returns false if the message had already ended. */
  #end(message: InboundMessage): boolean {
    const { heldPermits } = message;
    if (heldPermits === "released") return false;
    message.heldPermits = "released";
    this.payloads.setActiveCount(--this.active);
    this.#parts.progress.notify();
    this.heap.objectBytes -= message.permitBytes - message.size;
    this.#parts.timers.cancel(message.timer);
    if (assertionsEnabled()) this.#checkEnd(message, heldPermits);
    heldPermits?.release(message.permitBytes);
    this.payloads.discard(message);
    // A pooled payload goes back to the pool, unless a handler may still be reading it. A handler
    // can outlive its message after a shutdown, or when an interceptor has returned without waiting
    // for it.
    if (isPooled(message.registration?.verb.codec) && !this.#closed && !isPayloadInUse(message)) {
      (message.payload as PooledBytes | undefined)?.[Symbol.dispose]();
    }
    const { cancellable } = message.origin.peer;
    if (message.onCancel !== undefined && cancellable.get(message.id) === message) {
      cancellable.delete(message.id);
    }
    return true;
  }

  /** Checks the invariants of a message that is ending, just before its permits are released. */
  #checkEnd(message: InboundMessage, permits: ConnectionPermits | undefined): void {
    const { active, heap: { objectBytes } } = this;
    assertInvariant(
      active > 0 ? objectBytes >= 0 : active === 0 && objectBytes === 0,
      "each message that ends has begun, and gives back what was counted for it",
    );
    assertInvariant(
      permits === undefined || permits.usingBytes >= message.permitBytes,
      "a connection's inbound permits in use are never negative",
    );
    assertInvariant(
      message.previous === undefined && message.next === undefined,
      "a message leaves its queue, or the list of running handlers, before it ends",
    );
  }

  /** Sets `message.payload`. If the codec throws, this drops the message and returns false. */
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

  /** Drops a message whose codec has thrown `error`, and reports the error on this node. */
  dropUndecodable(message: InboundMessage, error: unknown): void {
    const verb = message.verb!;
    this.#parts.events.report("codec", error, message.from, verb.name);
    // The text of a codec's exception is not sent to the peer, just as a handler's is not. A
    // schema's validation error is sent, because it tells the caller what was wrong with the
    // payload.
    const detail = verb.isResponse || error instanceof SchemaError
      ? messageOf(error)
      : "the peer could not decode the payload; see its handlerError event";
    this.drop(message, SERIALIZATION, detail, error);
  }

  /**
   * Runs a message. A request must already hold a concurrency slot of its stage, and running it
   * leads to exactly one call of the stage's `leave`. The payload is the unread part of `input`, or
   * `message.encoded` if there is no `input`.
   *
   * If the handler returns a promise, this returns an estimate of how many milliseconds the handler
   * will still compute after its `await`s. The stage counts that time against the sender's fair
   * share of the thread. In every other case this returns 0.
   */
  run(message: InboundMessage, now: number, input?: ByteReader): number {
    assertInvariant(!message.ended, "a message that has ended does not run");
    if (!this.#prepare(message, now, input)) message.registration?.stage.leave(message);
    else if (message.answeredRequest === undefined) return this.handlers.run(message, now);
    else this.#settle(message, now);
    return 0;
  }

  /**
   * Makes the last checks before a message runs, and decodes it. Returns false if it was dropped.
   */
  #prepare(message: InboundMessage, now: number, input: ByteReader | undefined): boolean {
    const { events, hooks: { inboundSink } } = this.#parts;
    // A reply's deadline is not checked. Its request was still pending when the reply arrived, so
    // the caller can still use the reply.
    if (message.answeredRequest === undefined && (message.deadline <= now || this.#closed)) {
      this.drop(message, this.#closed ? CLOSED : TIMEOUT, "the node is shutting down");
      return false;
    }
    if (message.ordered && !message.origin.peer.sequences.tryStart(message, now)) {
      this.drop(message, CLOSED, "its connection was replaced, and a later message has run");
      return false;
    }
    if (!this.#decode(message, input)) return false;
    if (inboundSink.size === 0 || message.answeredRequest?.kind === "probe") return true;
    if (inboundSink.allows(message.toMessage(), message.from, events)) return true;
    this.drop(message, "FILTERED");
    return false;
  }

  /** Resolves or rejects the pending request that a reply answers. */
  #settle(message: InboundMessage, now: number): void {
    const { requests, events, hooks: { latencySubscribers } } = this.#parts;
    const request = message.answeredRequest!;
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
    request.knownNotRun = !options.mayHaveRun;
    const error = failure(request, reason, description, { ...options, remote: true });
    requests.reject(request, withSource(error, source), reason);
  }
}
